-- Says which of a shard's open operations are unknown, without reading their records.
--
-- KEYS:  the open operations: see operation.lua
-- ARGV:  1 for full lists, or else 0
-- Reply: how many operations are ranked as unknown; their IDs, for full lists; the IDs of the operations whose
--        leases have lapsed or that have expired, of which at most 1,000 except for full lists

local open, list = KEYS[1], ARGV[1] == '1'
local UNKNOWN_FROM = 1e13
local expired = string.format('%.0f', UNKNOWN_FROM + now)

redis.pcall('ZREMRANGEBYSCORE', open, '1e13', expired)
return {
  redis.call('ZCOUNT', open, expired, '+inf'),
  list and redis.call('ZRANGEBYSCORE', open, expired, '+inf') or {},
  redis.call('ZRANGEBYSCORE', open, 0, now, 'LIMIT', 0, list and -1 or 1000),
}
