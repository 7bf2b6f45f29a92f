-- Gives an operation whose outcome is unknown the response that an operator has written, and makes its charge.
--
-- KEYS:  a record's; with a charge, those that settle.lua takes for one;
--        then see outbox.lua and audit.lua
-- ARGV:  the claim; the response; the hold, or ''; then see those, with the operation's event and the charge's
-- Reply: 'ok', 'absent' or 'known'

read_outbox(#KEYS, #ARGV)
local op_id, own_token, replaces = struct.unpack(CLAIM, ARGV[1])
use_record(KEYS[1], KEYS[2], op_id)
read_record()
if token == own_token then
  redis.call('HSET', record, 't', token) -- so that a WAIT covers the first write
  return 'ok'
elseif not unknown or token ~= replaces then
  return state and 'known' or 'absent'
end

redis.call('ZREM', open, id)
redis.call('HSET', record, 's', DONE, 't', own_token, 'l', micros, 'r', ARGV[2])
emit(drafts[1])
if ARGV[3] ~= '' then
  use_hold(4, ARGV[3], 1)
  mark = '' -- an erasure deletes the record before the ledger
  charge(KEYS[3], KEYS[6], KEYS[7], '1')
end
audit()
return 'ok'
