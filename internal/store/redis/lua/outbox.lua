-- Library: writing events. It needs clock.lua.
--
-- KEYS: last, each sink's pending queue in this shard
-- ARGV: last, 0 if there is no sink. Or else: each event's type and body; for each
--       sink what to announce, and its types, each followed by a space; the
--       channel; the number of events; the number of sinks

---@class Draft
---@field type string
---@field body string

---@class Outbox
---@field sinks { queue: string, announcement: string, types: string }[]
---@field drafts Draft[]
---@field channel string?

---@type Outbox
local NO_OUTBOX = { sinks = {}, drafts = {} }

--- Reads those keys and arguments, at the ends of a script's or a step's.
---@param key integer the last key
---@param arg integer the last argument
---@return Outbox
---@return integer key the last key before the outbox's
local function read_outbox(key, arg)
  if ARGV[arg] == '0' then
    return NO_OUTBOX, key
  end
  local sink_count, draft_count = tonumber(ARGV[arg]), tonumber(ARGV[arg - 1])
  local outbox = { sinks = {}, drafts = {}, channel = ARGV[arg - 2] }
  arg = arg - 3
  for i = 1, sink_count do
    outbox.sinks[i] = { queue = KEYS[key], announcement = ARGV[arg - 1], types = ARGV[arg] }
    key, arg = key - 1, arg - 2
  end
  for i = draft_count, 1, -1 do
    outbox.drafts[i] = { type = ARGV[arg - 1], body = ARGV[arg] }
    arg = arg - 2
  end
  return outbox, key
end

--- Writes an event for each sink that wants it.
---@param outbox Outbox
---@param draft Draft? nil if there is no sink
local function emit(outbox, draft)
  for _, sink in ipairs(outbox.sinks) do
    if string.find(sink.types, draft.type .. ' ', 1, true) then
      local entry = '{"type":"' .. draft.type .. '","committed":' .. micros .. ',"body":' .. draft.body .. '}'
      redis.call('XADD', sink.queue, '*', 'e', entry)
      -- A relay goes on reading a queue until it is empty.
      if redis.call('XLEN', sink.queue) == 1 then
        redis.pcall('PUBLISH', outbox.channel, sink.announcement)
      end
    end
  end
end

