-- Adds a ledger from an export to an account's, once.
--
-- KEYS:  the ledger; the shard's list of ledgers
-- ARGV:  the account; the field that says that this was done; then each field, as
--        in ledger.lua, and its value
-- Reply: 'ok'

local ledger, account, receipt = KEYS[1], ARGV[1], ARGV[2]

local is_first_run = redis.call('HSETNX', ledger, receipt, 1) == 1
if not is_first_run then
  return 'ok'
end

begin_ledger(ledger, KEYS[2], account)
for i = 3, #ARGV, 2 do
  local field, value = ARGV[i], ARGV[i + 1]
  local is_sum = field ~= 'lots' and not string.find(field, '^[gnw]')
  if not is_sum then
    redis.call('HSET', ledger, field, value)
  else
    redis.call('HINCRBY', ledger, field, value)
  end
end
return 'ok'
