-- Forgets some blocks that have ended, and reads those written after a sequence number.
--
-- KEYS:  see write_blocks.lua
-- ARGV:  the sequence number; how many to read; the node's time in ms, by which blocks end
-- Reply: the latest number; then each block's key, number, end, and '1' if lifted

for _, key in ipairs(redis.call('ZRANGEBYSCORE', KEYS[2], 0, math.min(now, ARGV[3]), 'LIMIT', 0, 500)) do
  redis.call('ZREM', KEYS[1], key)
  redis.call('ZREM', KEYS[2], key)
  redis.call('SREM', KEYS[3], key)
end

local reply = { redis.call('GET', KEYS[4]) or '0' }
local found = redis.call('ZRANGEBYSCORE', KEYS[1], '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[2])
for i = 1, #found, 2 do
  local ends = redis.call('ZSCORE', KEYS[2], found[i])
  local lifted = ends and redis.call('SISMEMBER', KEYS[3], found[i]) == 1
  for _, part in ipairs({ found[i], found[i + 1], ends or '0', lifted and '1' or '0' }) do
    reply[#reply + 1] = part
  end
end
return reply
