-- Reads a whole ledger.
--
-- KEYS:  the ledger
-- Reply: the time in microseconds; then each field and its value

local reply = redis.call('HGETALL', KEYS[1])
table.insert(reply, 1, micros)
return reply
