-- Reads an operation whose outcome is unknown, or unlists the operation if it has expired. It also mends
-- the rank of an unknown operation that the first release has ranked by its expiry alone.
--
-- KEYS:  a record's
-- ARGV:  the ID
-- Reply: the record as describe gives it, or nil for any other

use_record(KEYS[1], KEYS[2], ARGV[1])
read_record()
if not state then
  redis.call('ZREM', open, id)
elseif state == UNKNOWN or (state == RUNNING and lease_ends == '0') then
  local rank = tonumber(redis.call('ZSCORE', open, id) or 0)
  if rank < UNKNOWN_FROM then
    redis.pcall('ZADD', open, now + UNKNOWN_FROM + redis.call('PTTL', record), id)
  end
end
return unknown and describe()
