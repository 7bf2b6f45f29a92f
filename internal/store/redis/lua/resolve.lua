-- Gives an operation whose outcome is unknown the response that an operator has written, and makes its charge.
--
-- KEYS:  a record's; with a charge, the keys that charge.lua names; then see outbox.lua and audit.lua
-- ARGV:  the claim; the response; the arguments that charge.lua names, or ''; then see outbox.lua and
--        audit.lua, with the operation's event and the charge's
-- Reply: 'ok', 'absent' or 'known'

local claim, response, charge = read_claim(ARGV[1]), ARGV[2], ARGV[3]
local outbox = read_outbox(#KEYS, #ARGV)

local record = read_record(1, claim.id)
if record.token == claim.token then
  redis.call('HSET', record.key, 't', claim.token) -- so that a WAIT covers the first write
  return 'ok'
elseif not record.unknown or record.token ~= claim.replaces then
  return record.state and 'known' or 'absent'
end

redis.call('ZREM', record.open, record.id)
redis.call('HSET', record.key, 's', DONE, 't', claim.token, 'l', micros, 'r', response)
emit(outbox, outbox.drafts[1])
if charge ~= '' then
  -- The account has not been erased, since an erasure deletes the record before the ledger.
  make_charge(3, 3, outbox)
end
audit()
return 'ok'
