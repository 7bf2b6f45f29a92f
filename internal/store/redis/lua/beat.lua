-- Notes the time of a caller's request.
--
-- KEYS:  a receipt; the caller's times, in microseconds, as big-endian doubles
-- ARGV:  the receipt's life in ms; how many times to keep; for how many ms
-- Reply: the times

local receipt, history = KEYS[1], KEYS[2]
local receipt_life, keep, life = ARGV[1], tonumber(ARGV[2]), ARGV[3]
local BYTES_PER_TIME = 8

local times = redis.call('GET', history) or ''
local is_first_run = redis.call('SET', receipt, 1, 'NX', 'PX', receipt_life)
if not is_first_run then
  return times
end

local clock = redis.call('TIME')
if keep == 0 then
  times = ''
else
  local time = struct.pack('>d', clock[1] * 1000000 + clock[2])
  times = string.sub(times .. time, -BYTES_PER_TIME * keep)
end
redis.call('SET', history, times, 'PX', life)
return times
