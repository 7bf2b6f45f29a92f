-- Gives a request a slot, or renews the one that it has.
--
-- KEYS:  the slots: the tokens of the running requests, by the end of their leases
-- ARGV:  the token; the lease in ms; how many can run at once, or 0 to take no notice of that
-- Reply: 1, or 0 if there is no room
local slots, most = KEYS[1], tonumber(ARGV[3])
if most > 0 and redis.call('ZCOUNT', slots, '(' .. digits(now), '+inf') >= most and tonumber(redis.call('ZSCORE', slots, ARGV[1]) or 0) <= now then
  return 0
end
redis.call('ZADD', slots, digits(now + ARGV[2]), ARGV[1])
redis.call('ZREMRANGEBYSCORE', slots, 0, digits(now))
if redis.call('PTTL', slots) < tonumber(ARGV[2]) then
  redis.call('PEXPIRE', slots, digits(2 * ARGV[2]))
end
return 1
