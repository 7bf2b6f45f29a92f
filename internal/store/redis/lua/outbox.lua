-- Library: writing events. It takes its own keys and arguments off the end, so it
-- is loaded before any library that has some. It needs clock.lua.
--
-- KEYS: last, each sink's pending queue in this shard
-- ARGV: last, 0 if there is no sink. Or else: each event's type and body; for each
--       sink what to announce, and its types, each followed by a space; the
--       channel; the number of events; the number of sinks

local sinks, drafts, channel = {}, {}, nil
local sink_count = tonumber(table.remove(ARGV))
if sink_count > 0 then
  local draft_count = tonumber(table.remove(ARGV))
  channel = table.remove(ARGV)
  for i = 1, sink_count do
    local types = table.remove(ARGV)
    sinks[i] = { queue = table.remove(KEYS), types = types, announcement = table.remove(ARGV) }
  end
  for i = draft_count, 1, -1 do
    local body = table.remove(ARGV)
    drafts[i] = { body = body, type = table.remove(ARGV) }
  end
end

--- Writes an event for each sink that wants it, as its own type or as another.
---@param draft table?
---@param as string?
local function emit(draft, as)
  for _, sink in ipairs(sinks) do
    local kind = as or draft.type
    if string.find(sink.types, kind .. ' ', 1, true) then
      redis.call('XADD', sink.queue, '*', 'e', '{"type":"' .. kind .. '","committed":' .. micros() .. ',"body":' .. draft.body .. '}')
      -- A relay goes on reading a queue until it is empty.
      if redis.call('XLEN', sink.queue) == 1 then
        redis.pcall('PUBLISH', channel, sink.announcement)
      end
    end
  end
end

