-- Returns each part of a hold to where it came from.
--
-- KEYS:  see ledger.lua
-- ARGV:  the hold
-- Reply: 'ok'

refund(read_hold(1))
return 'ok'
