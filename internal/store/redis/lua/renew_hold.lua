-- Extends the lease of a hold that is still open.
--
-- KEYS:  a ledger's open holds
-- ARGV:  the hold's token; its lease in ms
-- Reply: 'ok'

redis.call('ZADD', KEYS[1], 'XX', now + ARGV[2], ARGV[1])
return 'ok'
