-- Extends the lease of a hold that is still open.
--
-- KEYS:  the first two of a ledger's
-- ARGV:  the hold's token; its lease in ms
-- Reply: 'ok'

local hash, holds = KEYS[1], KEYS[2]
local token, lease = ARGV[1], tonumber(ARGV[2])

rewind_holds(1, redis.call('HGET', hash, 'leased'))
if redis.call('ZADD', holds, 'XX', 'CH', now + lease, token) == 1 then
  redis.call('HSET', hash, 'leased', digits(now))
end
return 'ok'
