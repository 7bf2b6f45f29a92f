-- Writes, so that a WAIT on this connection covers all that the server has done so far.
--
-- KEYS:  a scratch key
-- Reply: 'ok'

redis.call('DEL', KEYS[1]) -- so that the next write is let past maxmemory: see settle.lua
redis.call('SET', KEYS[1], 1, 'PX', 1000)
return 'ok'
