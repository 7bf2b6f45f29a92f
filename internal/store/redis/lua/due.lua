-- Lists open operations whose leases have lapsed, or that have expired.
--
-- KEYS:  a shard's open operations
-- Reply: up to 1,000 IDs

return redis.call('ZRANGEBYSCORE', KEYS[1], 0, now, 'LIMIT', 0, 1000)
