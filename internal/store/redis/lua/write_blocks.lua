-- Writes blocks. A second run only gives them later sequence numbers.
--
-- KEYS:  every block's key, by sequence number; the blocks that end, by when; the set
--        of lifted blocks; the latest sequence number
-- ARGV:  a deadline in ms, or 0; a channel, and what to announce on it; then for each
--        block its key, when it ends in ms or 0, and 1 if it is lifted; then see audit.lua
-- Reply: 'ok' or 'late'

local by_sequence, by_end, lifted, latest = unpack(KEYS, 1, 4)
local deadline, channel, announcement = unpack(ARGV, 1, 3)

if deadline ~= '0' and now > tonumber(deadline) then
  return 'late'
end

-- Numbers follow the clock, so that none is given twice if a failover loses some.
local sequence = math.max(tonumber(redis.call('GET', latest) or 0), now * 1000)
for i = 4, #ARGV, 3 do
  local block, ends, is_lifted = ARGV[i], ARGV[i + 1], ARGV[i + 2] == '1'
  sequence = sequence + 1
  redis.call('ZADD', by_sequence, sequence, block)
  if ends == '0' then
    redis.call('ZREM', by_end, block)
  else
    redis.call('ZADD', by_end, ends, block)
  end
  redis.call(is_lifted and 'SADD' or 'SREM', lifted, block)
end
redis.call('SET', latest, string.format('%.0f', sequence))
audit()
redis.pcall('PUBLISH', channel, announcement)
return 'ok'
