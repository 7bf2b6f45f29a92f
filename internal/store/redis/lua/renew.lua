-- Extends the lease of a running operation.
--
-- KEYS:  a record's
-- ARGV:  the ID; the token; the lease and the TTL in ms
-- Reply: 'ok' or 'not_owner'

local owner_token, lease, ttl = ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])

local record = read_record(1, ARGV[1])
if record.state ~= RUNNING or record.token ~= owner_token then
  return 'not_owner'
end
-- This write comes first because it needs no memory: see settle.lua.
keep_open(record, lease, lease + ttl)
redis.call('HSET', record.key, 'l', now + lease)
return 'ok'
