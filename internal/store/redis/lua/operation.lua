-- Library: the record of an idempotent operation. It needs clock.lua and digits.lua.
--
-- A record is a hash: s, its state; t, its owner's token; l, when its lease ends,
-- in ms, or 0 once its lapse has been told of, or once it is settled when that was,
-- in microseconds; n, the lease's length in ms; o, the operation; r, the response.
-- A shard's running and unknown operations are also in a sorted set, from which they are
-- listed and swept: by when their leases end, or else by UNKNOWN_FROM plus when they expire.
-- The hash and the set are a record's two keys.

local RUNNING, DONE, UNKNOWN = '1', '2', '3'
local UNKNOWN_FROM = 1e13

---@class Claim
---@field id string
---@field token string
---@field replaces string the token of an unknown record to take over
---@field flag boolean which each script has its own use for
---@field lease number in ms
---@field ttl number in ms
---@field operation string

---@class Record
---@field key string
---@field open string the key of the shard's sorted set
---@field id string
---@field state string|false|nil false or nil if there is no such record
---@field token string|false|nil
---@field lease_ends string|false|nil
---@field unknown boolean? whether its outcome is unknown, as it is once its lease has lapsed

---@param packed string as packClaim in operations.go writes it
---@return Claim
local function read_claim(packed)
  local id, token, replaces, flag, lease, ttl, operation = struct.unpack('>c16c12c12BddI4c0', packed)
  return {
    id = id, token = token, replaces = replaces, flag = flag == 1, lease = lease, ttl = ttl, operation = operation,
  }
end

--- Returns a record that has not been read.
---@param key integer where the record's keys start
---@param id string
---@return Record
local function record_at(key, id)
  return { key = KEYS[key], open = KEYS[key + 1], id = id }
end

--- Reads a record. If the clock has stepped back, its lease is cut to its length.
---@param key integer where the record's keys start
---@param id string
---@return Record
local function read_record(key, id)
  local hash, open = KEYS[key], KEYS[key + 1]
  local state, token, lease_ends, lease = unpack(redis.call('HMGET', hash, 's', 't', 'l', 'n'))
  if state == RUNNING and lease and lease_ends - lease > now then
    lease_ends = digits(now + lease)
    redis.call('ZREM', open, id) -- so that what follows is let past maxmemory: see settle.lua
    redis.call('ZADD', open, lease_ends, id)
    redis.call('HSET', hash, 'l', lease_ends)
    redis.call('PEXPIRE', open, math.max(redis.call('PTTL', open), redis.call('PTTL', hash)))
  end
  local unknown = state == UNKNOWN or (state == RUNNING and tonumber(lease_ends) <= now)
  return { key = hash, open = open, id = id, state = state, token = token, lease_ends = lease_ends, unknown = unknown }
end

--- Returns a record's state, token, operation and response. For a large response it
--- returns the length as a fifth part, or many replays at once would fill Redis's buffers.
---@param record Record
---@return string[]
local function describe(record)
  local length = record.state == DONE and redis.call('HSTRLEN', record.key, 'r') or 0
  if length > 16384 then
    return { record.state, record.token, redis.call('HGET', record.key, 'o'), '', tostring(length) }
  end
  local operation, response = unpack(redis.call('HMGET', record.key, 'o', 'r'))
  return { record.unknown and UNKNOWN or record.state, record.token, operation, response or '' }
end

--- Keeps a running or unknown record for life ms, and has it swept after due ms.
---@param record Record
---@param due number
---@param life number
---@param open_life number? the PTTL of the sorted set, if that is known
local function keep_open(record, due, life, open_life)
  redis.call('PEXPIRE', record.key, cached_digits(life))
  redis.call('ZADD', record.open, cached_digits(now + due), record.id)
  if (open_life or redis.call('PTTL', record.open)) < life then
    redis.call('PEXPIRE', record.open, cached_digits(2 * life))
  end
end

--- Keeps a record whose outcome is unknown for life ms.
---@param record Record
---@param life number
local function keep_unknown(record, life)
  keep_open(record, UNKNOWN_FROM + life, life)
end

---@param record Record
local function remove(record)
  redis.call('DEL', record.key)
  redis.call('ZREM', record.open, record.id)
end

