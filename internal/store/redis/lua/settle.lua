-- Stores an operation's response, or marks its outcome unknown.
--
-- KEYS:  see operation.lua; with a charge, then see charge.lua, which is loaded too
-- ARGV:  the ID; the token; the TTL in ms; the operation; the response, or '';
--        with a charge, then its hold and its serial number; then see outbox.lua, with
--        the operation's event and any charge's
-- Reply: 'ok' or 'not_owner'

if state and token ~= ARGV[2] then
  return 'not_owner'
end
local settled = ARGV[5] == '' and UNKNOWN or DONE
if state == DONE or state == settled then
  -- Write all the same, so that a WAIT on this connection covers the first write.
  redis.call('PEXPIRE', record, math.max(redis.call('PTTL', record), 1))
  return 'ok'
end

-- A script that has begun to write is let past maxmemory. So, by starting with a
-- deletion, what has been carried out is stored even when no new claim would be.
redis.call('ZREM', open, id)
if settled == DONE or lease_ends ~= '0' then
  emit(drafts[1])
end
if settled == DONE then
  redis.call('HSET', record, 's', DONE, 't', ARGV[2], 'l', micros(), 'o', ARGV[4], 'r', ARGV[5])
  redis.call('PEXPIRE', record, ARGV[3])
  if ARGV[6] then
    charge(6)
  end
else
  redis.call('HSET', record, 's', UNKNOWN, 't', ARGV[2], 'l', micros(), 'o', ARGV[4])
  keep_unknown(tonumber(ARGV[3]))
end
return 'ok'
