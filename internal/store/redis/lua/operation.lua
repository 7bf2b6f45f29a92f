-- Library: the record of an idempotent operation.
--
-- A record is a hash: s, its state; t, its owner's token; l, when its lease ends,
-- in ms; o, the operation; r, the response. A shard's running and unknown
-- operations are also in a sorted set, by expiry, from which they are listed.
--
-- KEYS: the record; the sorted set; then the script's own
-- ARGV: the operation's ID; then the script's own

local RUNNING, DONE, UNKNOWN = '1', '2', '3'
local record, open, id = KEYS[1], KEYS[2], ARGV[1]

local state, token, lease_ends = unpack(redis.call('HMGET', record, 's', 't', 'l'))
local unknown = state == UNKNOWN or state == RUNNING and tonumber(lease_ends) <= now

--- Returns the record's state, token, operation and response.
---@return string[]
local function describe()
  local parts = redis.call('HMGET', record, 'o', 'r')
  return { unknown and UNKNOWN or state, token, parts[1], parts[2] or '' }
end

--- Keeps a running or unknown record for this many ms.
---@param life number
local function keep_open(life)
  redis.call('PEXPIRE', record, life)
  redis.call('ZADD', open, now + life, id)
  if redis.call('PTTL', open) < life then
    redis.call('ZREMRANGEBYSCORE', open, 0, now - 1)
    redis.call('PEXPIRE', open, 2 * life)
  end
end

local function remove()
  redis.call('DEL', record)
  redis.call('ZREM', open, id)
end

