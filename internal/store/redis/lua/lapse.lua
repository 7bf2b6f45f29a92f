-- Tells, once, that an operation's lease has lapsed. Its owner may still settle it.
--
-- KEYS:  a record's
-- ARGV:  the ID; the token; then see outbox.lua, with the event
-- Reply: 'ok'

read_outbox(#KEYS, #ARGV)
use_record(KEYS[1], KEYS[2], ARGV[1])
read_record()
if state == RUNNING and unknown and token == ARGV[2] and lease_ends ~= '0' then
  keep_unknown(redis.call('PTTL', record))
  redis.call('HSET', record, 'l', 0)
  emit(drafts[1])
end
return 'ok'
