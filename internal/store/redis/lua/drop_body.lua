-- Replaces a stored response with what is left of it, unless another attempt has the record now.
--
-- KEYS:  the record
-- ARGV:  the token; the new response
-- Reply: 'ok' or 'absent'

if redis.call('HGET', KEYS[1], 't') ~= ARGV[1] then
  return 'absent'
end
redis.call('HDEL', KEYS[1], 'r') -- so that the next write is let past maxmemory: see settle.lua
redis.call('HSET', KEYS[1], 'r', ARGV[2])
return 'ok'
