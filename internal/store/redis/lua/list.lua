-- Lists the names of documents, even at maxmemory, where a revocation must still be audited.
--
-- KEYS:  a scratch key; then the index of each name
-- ARGV:  the names
-- Reply: 'ok'

redis.call('DEL', KEYS[1]) -- so that the next write is let past maxmemory: see settle.lua
for i = 1, #ARGV do
  redis.call('ZADD', KEYS[i + 1], 0, ARGV[i])
end
return 'ok'
