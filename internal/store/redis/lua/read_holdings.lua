-- Reads the holdings that have changed. See holdings.go.
--
-- KEYS:  the holdings; the order of their changes
-- ARGV:  the number of the last change that the node has; how many to read
-- Reply: the number of the last change that is read, then the holdings; or nothing

local holdings, changes = KEYS[1], KEYS[2]
local after, count = ARGV[1], ARGV[2]

local changed = redis.call('ZRANGEBYSCORE', changes, '(' .. after, '+inf', 'WITHSCORES', 'LIMIT', 0, count)
if #changed == 0 then
  return {}
end
local digests = {}
for i = 1, #changed, 2 do
  table.insert(digests, changed[i])
end
local last_number = changed[#changed]
return { last_number, unpack(redis.call('HMGET', holdings, unpack(digests))) }
