-- Library: the record of an idempotent operation.
--
-- A record is a hash: s, its state; t, its owner's token; l, when its lease ends,
-- in ms, or 0 once its lapse has been told of, or once it is settled when that was,
-- in microseconds; o, the operation; r, the response.
-- A shard's running and unknown operations are also in a sorted set, from which they are
-- listed and swept: by when their leases end, or else by UNKNOWN_FROM plus when they expire.
--
-- KEYS: the record; the sorted set; then the script's own
-- ARGV: the operation's ID; then the script's own

local RUNNING, DONE, UNKNOWN = '1', '2', '3'
local UNKNOWN_FROM = 1e13
local record, open, id = KEYS[1], KEYS[2], ARGV[1]

local state, token, lease_ends = unpack(redis.call('HMGET', record, 's', 't', 'l'))
local unknown = state == UNKNOWN or state == RUNNING and tonumber(lease_ends) <= now

--- Returns the record's state, token, operation and response. For a large response it
--- returns the length as a fifth part, or many replays at once would fill Redis's buffers.
---@return string[]
local function describe()
  local length = state == DONE and redis.call('HSTRLEN', record, 'r') or 0
  if length > 16384 then
    return { state, token, redis.call('HGET', record, 'o'), '', tostring(length) }
  end
  local parts = redis.call('HMGET', record, 'o', 'r')
  return { unknown and UNKNOWN or state, token, parts[1], parts[2] or '' }
end

--- Keeps a running or unknown record for life ms, and has it swept after due ms.
---@param due number
---@param life number
local function keep_open(due, life)
  redis.call('PEXPIRE', record, life)
  redis.call('ZADD', open, now + due, id)
  if redis.call('PTTL', open) < life then
    redis.call('PEXPIRE', open, 2 * life)
  end
end

--- Keeps a record whose outcome is unknown for life ms.
---@param life number
local function keep_unknown(life)
  keep_open(UNKNOWN_FROM + life, life)
end

local function remove()
  redis.call('DEL', record)
  redis.call('ZREM', open, id)
end

