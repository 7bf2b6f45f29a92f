-- Tells, once, that an operation's lease has lapsed. Its owner may still settle it.
--
-- KEYS:  a record's
-- ARGV:  the ID; the token; then see outbox.lua, with the event
-- Reply: 'ok'

local outbox = read_outbox(#KEYS, #ARGV)
local record = read_record(1, ARGV[1])
if record.state == RUNNING and record.unknown and record.token == ARGV[2] and record.lease_ends ~= '0' then
  keep_unknown(record, redis.call('PTTL', record.key))
  redis.call('HSET', record.key, 'l', 0)
  emit(outbox, outbox.drafts[1])
end
return 'ok'
