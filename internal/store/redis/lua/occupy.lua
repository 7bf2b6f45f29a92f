-- Gives a request a slot, or renews the one that it has.
--
-- KEYS:  the slots: the tokens of the running requests, by the end of their leases. A token is
--        followed by a colon and its lease in ms, except from the release efedc21
-- ARGV:  the token; the lease in ms; how many can run at once, or 0 to take no notice of that
-- Reply: 1, or 0 if there is no room
local TOKEN_LENGTH = 12
local slots, most = KEYS[1], tonumber(ARGV[3])

--- Cuts leases to their length, after the clock has stepped back.
local function cut_leases()
  for _, slot in ipairs(redis.call('ZRANGEBYSCORE', slots, '(' .. digits(now + ARGV[2]), '+inf')) do
    local lease = #slot > TOKEN_LENGTH and string.match(slot, ':(%d+)$')
    if lease then
      redis.call('ZADD', slots, 'LT', digits(now + lease), slot)
    end
  end
end

if most > 0 and redis.call('ZCOUNT', slots, '(' .. digits(now), '+inf') >= most and tonumber(redis.call('ZSCORE', slots, ARGV[1]) or 0) <= now then
  cut_leases()
  return 0
end
redis.call('ZADD', slots, digits(now + ARGV[2]), ARGV[1])
redis.call('ZREMRANGEBYSCORE', slots, 0, digits(now))
if redis.call('PTTL', slots) < tonumber(ARGV[2]) then
  redis.call('PEXPIRE', slots, digits(2 * ARGV[2]))
end
return 1
