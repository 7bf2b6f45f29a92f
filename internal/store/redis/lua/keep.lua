-- Turns a hold into usage, once.
--
-- KEYS:  see ledger.lua
-- ARGV:  the hold, with the cost to charge; then see outbox.lua, with its event
-- Reply: 'ok'

local hold = read_hold(1)
if refund(hold) then
  charge(hold)
else
  -- Write all the same, so that a WAIT on this connection covers the first write.
  redis.call('HSET', ledger, 'account', hold.account)
end
return 'ok'
