-- Extends the lease of a running operation.
--
-- KEYS:  a record's
-- ARGV:  the ID; the token; the lease and the TTL in ms
-- Reply: 'ok' or 'not_owner'

use_record(KEYS[1], KEYS[2], ARGV[1])
read_record()
if state ~= RUNNING or token ~= ARGV[2] then
  return 'not_owner'
end
-- This write comes first because it needs no memory: see settle.lua.
keep_open(ARGV[3], ARGV[3] + ARGV[4])
redis.call('HSET', record, 'l', now + ARGV[3])
return 'ok'
