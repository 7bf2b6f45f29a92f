-- Turns a hold into usage, once.
--
-- KEYS:  see charge.lua
-- ARGV:  the hold, with the cost to charge; its serial number; then see outbox.lua, with its event
-- Reply: 'ok'

charge(1)
return 'ok'
