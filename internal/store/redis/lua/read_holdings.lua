-- Reads the holdings that have changed. See holdings.go.
--
-- KEYS:  the holdings; the order of their changes
-- ARGV:  the number of the last change that the node has; how many to read
-- Reply: the number of the last change that is read, then the holdings; or nothing

local changed = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[2])
if #changed == 0 then
  return {}
end
local digests = {}
for i = 1, #changed / 2 do
  digests[i] = changed[2 * i - 1]
end
return { changed[#changed], unpack(redis.call('HMGET', KEYS[1], unpack(digests))) }
