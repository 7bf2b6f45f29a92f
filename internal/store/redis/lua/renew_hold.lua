-- Extends the lease of a hold that is still open.
--
-- KEYS:  the first two of a ledger's
-- ARGV:  the hold's token; its lease in ms
-- Reply: 'ok'

ledger, holds = KEYS[1], KEYS[2]
rewind_holds(redis.call('HGET', ledger, 'leased'))
if redis.call('ZADD', holds, 'XX', 'CH', now + ARGV[2], ARGV[1]) == 1 then
  redis.call('HSET', ledger, 'leased', digits(now))
end
return 'ok'
