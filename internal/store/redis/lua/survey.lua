-- Says which of a shard's open operations are unknown, without reading their records.
--
-- KEYS:  the open operations: see operation.lua
-- ARGV:  1 to list the unknown ones too
-- Reply: how many are certainly unknown; those, if asked; up to 1,000 whose leases have
--        lapsed or that have expired; a few more, of which only the records can tell

local UNKNOWN_FROM, LONGEST_LEASE = 1e13, 3600 * 1000
local open = KEYS[1]

-- The first release ranks an unknown operation by when it expires alone. Past the longest
-- lease such a one is unknown too. Before that, it ranks above the running ones as a rule.
local function score(n) return string.format('%.0f', n) end
local certain = score(now + LONGEST_LEASE + 1)
redis.pcall('ZREMRANGEBYSCORE', open, score(UNKNOWN_FROM), score(UNKNOWN_FROM + now))
return {
  redis.call('ZCOUNT', open, certain, '+inf'),
  ARGV[1] == '1' and redis.call('ZRANGEBYSCORE', open, certain, '+inf') or {},
  redis.call('ZRANGEBYSCORE', open, 0, now, 'LIMIT', 0, 1000),
  ARGV[1] == '1' and redis.call('ZREVRANGEBYSCORE', open, '(' .. certain, '(' .. score(now), 'LIMIT', 0, 8) or {},
}
