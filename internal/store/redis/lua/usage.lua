-- Reads a ledger, once its lapsed holds are refunded, and its due credits have expired.
--
-- KEYS:  a ledger's
-- ARGV:  the sums to read
-- Reply: their values

local hash = KEYS[1]

local leased_at, lots = unpack(redis.call('HMGET', hash, 'leased', 'lots'))
rewind_holds(1, leased_at)
reap(1)
if lots then
  local held = {}
  for _, lot in ipairs((expire_lots(hash, lots))) do
    if lot.unheld < lot.remaining then
      held[#held + 1] = 'f' .. lot.grant
    end
  end
  clear_if_no_holds(1, held)
end
local values = redis.call('HMGET', hash, unpack(ARGV))
for i, name in ipairs(ARGV) do
  if values[i] and string.sub(name, 1, 1) == 'w' then
    values[i] = digits((read_window(hash, name, values[i])))
  end
end
return values
