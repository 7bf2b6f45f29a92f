-- Makes a shard's list of ledgers agree with some ledgers, as they are now. So an account that has been
-- erased since its ledger was found is not listed again.
--
-- KEYS:  the list; then the ledgers
-- ARGV:  for each ledger, the account that is listed for it, or ''
-- Reply: 'ok'

local list = KEYS[1]

redis.call('ZREM', list, unpack(ARGV)) -- which also lets what follows past maxmemory: see settle.lua
for i = 2, #KEYS do
  local account = redis.call('HGET', KEYS[i], 'account')
  if account then
    redis.call('ZADD', list, '0', account)
  end
end
return 'ok'
