-- Returns each part of a hold to where it came from.
--
-- KEYS:  a ledger's
-- ARGV:  the hold's token
-- Reply: 'ok'

ledger, holds = KEYS[1], KEYS[2]
undo(ARGV[1])
return 'ok'
