-- Tells, once, that an operation's lease has lapsed. Its owner may still settle it.
--
-- KEYS:  see operation.lua
-- ARGV:  the ID; the token; then see outbox.lua, with the event
-- Reply: 'ok'

if state == RUNNING and unknown and token == ARGV[2] and lease_ends ~= '0' then
  keep_unknown(redis.call('PTTL', record))
  redis.call('HSET', record, 'l', 0)
  emit(drafts[1])
end
return 'ok'
