-- Reads a ledger, once its lapsed holds are refunded.
--
-- KEYS:  a ledger's
-- ARGV:  the fields to read
-- Reply: their values

local hash = KEYS[1]

rewind_holds(1, redis.call('HGET', hash, 'leased'))
reap(1)
return redis.call('HMGET', hash, unpack(ARGV))
