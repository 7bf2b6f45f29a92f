-- Replaces a stored response with what is left of it, unless another attempt has the record now.
--
-- KEYS:  the record
-- ARGV:  the token; the new response
-- Reply: 'ok' or 'absent'

local record, token, response = KEYS[1], ARGV[1], ARGV[2]

if redis.call('HGET', record, 't') ~= token then
  return 'absent'
end
redis.call('HDEL', record, 'r') -- so that the next write is let past maxmemory: see settle.lua
redis.call('HSET', record, 'r', response)
return 'ok'
