-- Forgets some blocks that have ended, and reads the blocks written after a sequence number.
--
-- KEYS:  see write_blocks.lua
-- ARGV:  the sequence number; how many to read; the node's time in ms, by which blocks end
-- Reply: the latest number; then each block's key, number, end, and '1' if lifted

local by_sequence, by_end, lifted, latest = unpack(KEYS, 1, 4)
local after, count, node_now = unpack(ARGV, 1, 3)

for _, block in ipairs(redis.call('ZRANGEBYSCORE', by_end, 0, math.min(now, node_now), 'LIMIT', 0, 500)) do
  redis.call('ZREM', by_sequence, block)
  redis.call('ZREM', by_end, block)
  redis.call('SREM', lifted, block)
end

local reply = { redis.call('GET', latest) or '0' }
local found = redis.call('ZRANGEBYSCORE', by_sequence, '(' .. after, '+inf', 'WITHSCORES', 'LIMIT', 0, count)
for i = 1, #found, 2 do
  local block, sequence = found[i], found[i + 1]
  local ends = redis.call('ZSCORE', by_end, block)
  local is_lifted = ends and redis.call('SISMEMBER', lifted, block) == 1
  table.insert(reply, block)
  table.insert(reply, sequence)
  table.insert(reply, ends or '0')
  table.insert(reply, is_lifted and '1' or '0')
end
return reply
