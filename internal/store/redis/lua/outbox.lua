-- Library: writing events. It needs clock.lua.
--
-- KEYS: last, each sink's pending queue in this shard
-- ARGV: last, 0 if there is no sink. Or else: each event's type and body; for each
--       sink what to announce, and its types, each followed by a space; the
--       channel; the number of events; the number of sinks

local NONE = {}
local sinks, drafts, channel

--- Reads those keys and arguments, at the ends of a script's or a step's.
---@param key integer the last
---@param arg integer the last
---@return integer key the last before them
local function read_outbox(key, arg)
  if ARGV[arg] == '0' then
    sinks, drafts = NONE, NONE
    return key
  end
  local sink_count, draft_count = tonumber(ARGV[arg]), tonumber(ARGV[arg - 1])
  sinks, drafts, channel, arg = {}, {}, ARGV[arg - 2], arg - 3
  for i = 1, sink_count do
    sinks[i], key, arg = { queue = KEYS[key], announcement = ARGV[arg - 1], types = ARGV[arg] }, key - 1, arg - 2
  end
  for i = draft_count, 1, -1 do
    drafts[i], arg = { type = ARGV[arg - 1], body = ARGV[arg] }, arg - 2
  end
  return key
end

--- Writes an event for each sink that wants it, as its own type or as another.
---@param draft table?
---@param as string?
local function emit(draft, as)
  for i = 1, #sinks do
    local sink, kind = sinks[i], as or draft.type
    if string.find(sink.types, kind .. ' ', 1, true) then
      redis.call('XADD', sink.queue, '*', 'e', '{"type":"' .. kind .. '","committed":' .. micros .. ',"body":' .. draft.body .. '}')
      -- A relay goes on reading a queue until it is empty.
      if redis.call('XLEN', sink.queue) == 1 then
        redis.pcall('PUBLISH', channel, sink.announcement)
      end
    end
  end
end

