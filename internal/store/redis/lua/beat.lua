-- Notes the time of a caller's request.
--
-- KEYS:  a receipt; the caller's times, in microseconds, as big-endian doubles
-- ARGV:  the receipt's life in ms; how many times to keep; for how many ms
-- Reply: the times

local times, keep = redis.call('GET', KEYS[2]) or '', tonumber(ARGV[2])
if not redis.call('SET', KEYS[1], 1, 'NX', 'PX', ARGV[1]) then
  return times
end
local clock = redis.call('TIME')
times = keep == 0 and '' or string.sub(times .. struct.pack('>d', clock[1] * 1000000 + clock[2]), -8 * keep)
redis.call('SET', KEYS[2], times, 'PX', ARGV[3])
return times
