-- Returns each part of a hold to where it came from.
--
-- KEYS:  the first two of a ledger's
-- ARGV:  the hold's token
-- Reply: 'ok'

refund(1, ARGV[1])
return 'ok'
