-- Reads an operation whose outcome is unknown, and unlists one that has expired. It ranks one
-- anew that the first release has ranked by its expiry alone.
--
-- KEYS:  a record's
-- ARGV:  the ID
-- Reply: the record as describe gives it, or nil for any other

use_record(KEYS[1], KEYS[2], ARGV[1])
read_record()
if not state then
  redis.call('ZREM', open, id)
elseif (state == UNKNOWN or state == RUNNING and lease_ends == '0') and tonumber(redis.call('ZSCORE', open, id) or 0) < UNKNOWN_FROM then
  redis.pcall('ZADD', open, now + UNKNOWN_FROM + redis.call('PTTL', record), id)
end
return unknown and describe()
