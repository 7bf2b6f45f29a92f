-- Notes when the last recount began, even at maxmemory. See recount.go.
--
-- KEYS:  the holdings
-- ARGV:  the time in ms
-- Reply: 'ok'

redis.call('HDEL', KEYS[1], 'recounted') -- so that the next write is let past maxmemory: see settle.lua
redis.call('HSET', KEYS[1], 'recounted', ARGV[1])
if redis.call('PTTL', KEYS[1]) < 0 then
  redis.call('EXPIRE', KEYS[1], 86400)
end
return 'ok'
