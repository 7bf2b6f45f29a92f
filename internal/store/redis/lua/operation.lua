-- Library: the record of an idempotent operation.
--
-- A record is a hash: s, its state; t, its owner's token; l, when its lease ends,
-- in ms, or 0 once its lapse has been told of, or once it is settled when that was,
-- in microseconds; n, the lease's length in ms; o, the operation; r, the response.
-- A shard's running and unknown operations are also in a sorted set, from which they are
-- listed and swept: by when their leases end, or else by UNKNOWN_FROM plus when they expire.
-- Those are its two keys. It needs clock.lua and digits.lua.

local RUNNING, DONE, UNKNOWN = '1', '2', '3'
local UNKNOWN_FROM = 1e13
local CLAIM = '>c16c12c12BddI4c0' -- as packClaim in operations.go writes it
local record, open, id, state, token, lease_ends, unknown

--- Turns to an operation, which has no state until it is read.
---@param record_key string
---@param open_key string
---@param op_id string
local function use_record(record_key, open_key, op_id)
  record, open, id, state, token, lease_ends, unknown = record_key, open_key, op_id, false, false, false, false
end

--- Reads the record. If the clock has stepped back, a lease is cut to its length.
local function read_record()
  local lease
  state, token, lease_ends, lease = unpack(redis.call('HMGET', record, 's', 't', 'l', 'n'))
  if state == RUNNING and lease and lease_ends - lease > now then
    lease_ends = digits(now + lease)
    redis.call('ZREM', open, id) -- so that what follows is let past maxmemory: see settle.lua
    redis.call('ZADD', open, lease_ends, id)
    redis.call('HSET', record, 'l', lease_ends)
    redis.call('PEXPIRE', open, math.max(redis.call('PTTL', open), redis.call('PTTL', record)))
  end
  unknown = state == UNKNOWN or state == RUNNING and tonumber(lease_ends) <= now
end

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
---@param first boolean? whether the sorted set is known to be empty
local function keep_open(due, life, first)
  redis.call('PEXPIRE', record, common(life))
  redis.call('ZADD', open, common(now + due), id)
  if first or redis.call('PTTL', open) < life then
    redis.call('PEXPIRE', open, common(2 * life))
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

