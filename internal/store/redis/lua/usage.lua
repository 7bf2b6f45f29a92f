-- Reads a ledger, once its lapsed holds are refunded.
--
-- KEYS:  a ledger's
-- ARGV:  the fields to read
-- Reply: their values

ledger, holds = KEYS[1], KEYS[2]
rewind_holds(redis.call('HGET', ledger, 'leased'))
reap(KEYS[3])
return redis.call('HMGET', ledger, unpack(ARGV))
