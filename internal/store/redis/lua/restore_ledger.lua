-- Adds a ledger from an export to an account's, once.
--
-- KEYS:  the ledger
-- ARGV:  the account; the field that says that this was done; then each field, as
--        in ledger.lua, and its value
-- Reply: 'ok'

if redis.call('HSETNX', KEYS[1], ARGV[2], 1) == 1 then
  redis.call('HSET', KEYS[1], 'account', ARGV[1])
  for i = 3, #ARGV, 2 do
    redis.call(string.find(ARGV[i], '^[gn]') and 'HSET' or 'HINCRBY', KEYS[1], ARGV[i], ARGV[i + 1])
  end
end
return 'ok'
