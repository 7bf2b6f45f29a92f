-- Reads a ledger, once its lapsed holds are refunded.
--
-- KEYS:  see ledger.lua
-- ARGV:  the fields to read
-- Reply: their values

reap()
return redis.call('HMGET', ledger, unpack(ARGV))
