-- Reads an operation whose outcome is unknown, or unlists the operation if it has expired. It also mends
-- the rank of an unknown operation that the first release has ranked by its expiry alone.
--
-- KEYS:  a record's
-- ARGV:  the ID
-- Reply: the record as describe gives it, or nil for any other

local record = read_record(1, ARGV[1])
if not record.state then
  redis.call('ZREM', record.open, record.id)
elseif record.state == UNKNOWN or (record.state == RUNNING and record.lease_ends == '0') then
  local rank = tonumber(redis.call('ZSCORE', record.open, record.id) or 0)
  if rank < UNKNOWN_FROM then
    redis.pcall('ZADD', record.open, now + UNKNOWN_FROM + redis.call('PTTL', record.key), record.id)
  end
end
return record.unknown and describe(record)
