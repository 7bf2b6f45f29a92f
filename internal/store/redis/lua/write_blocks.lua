-- Writes blocks. A second run only gives them later sequence numbers.
--
-- KEYS:  every block's key, by sequence number; those that end, by when; the set
--        of those that are lifted; the latest sequence number
-- ARGV:  a deadline in ms, or 0; a channel, and what to announce on it; then for each
--        block its key, when it ends in ms or 0, and 1 if it is lifted; then see audit.lua
-- Reply: 'ok' or 'late'

if ARGV[1] ~= '0' and now > tonumber(ARGV[1]) then
  return 'late'
end

-- Numbers follow the clock, so that none is given twice if a failover loses some.
local sequence = math.max(tonumber(redis.call('GET', KEYS[4]) or 0), now * 1000)
for i = 4, #ARGV, 3 do
  sequence = sequence + 1
  redis.call('ZADD', KEYS[1], sequence, ARGV[i])
  if ARGV[i + 1] == '0' then
    redis.call('ZREM', KEYS[2], ARGV[i])
  else
    redis.call('ZADD', KEYS[2], ARGV[i + 1], ARGV[i])
  end
  redis.call(ARGV[i + 2] == '1' and 'SADD' or 'SREM', KEYS[3], ARGV[i])
end
redis.call('SET', KEYS[4], string.format('%.0f', sequence))
audit()
redis.pcall('PUBLISH', ARGV[2], ARGV[3])
return 'ok'
