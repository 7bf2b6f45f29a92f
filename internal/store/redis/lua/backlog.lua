-- Replaces an account's fixed reports, if they have not changed, and takes an amount out of its open one.
--
-- A ledger has them in three fields: 'unreported' is the open report's amount; 'report' is its token, and
-- then when it began in ms; 'reports' is the fixed ones, as JSON. A set in each shard lists the accounts that have any.
--
-- KEYS:  the ledger; the set; then see audit.lua
-- ARGV:  the account; the old reports and the new, where '' is none; the open report as it was read; the amount
--        to take, or 0; the report that has what is charged meanwhile
-- Reply: 'ok' or 'changed'
local ledger = KEYS[1]
local fixed, open = unpack(redis.call('HMGET', ledger, 'reports', 'report'))
local takes = ARGV[5] ~= '0'
fixed = fixed or ''
if fixed == ARGV[3] and not (takes and open == ARGV[4]) then
  -- It has run before. Write all the same, so that a WAIT on this connection covers that.
  redis.call('SREM', KEYS[2], ARGV[1])
  if open or fixed ~= '' then
    redis.call('SADD', KEYS[2], ARGV[1])
  end
  return 'ok'
elseif fixed ~= ARGV[2] or takes and open ~= ARGV[4] then
  return 'changed'
end
-- A deletion comes first, so that what follows is let past maxmemory.
redis.call('HDEL', ledger, 'reports')
if ARGV[3] ~= '' then
  redis.call('HSET', ledger, 'reports', ARGV[3])
end
if takes and redis.call('HINCRBY', ledger, 'unreported', '-' .. ARGV[5]) > 0 then
  redis.call('HSET', ledger, 'report', ARGV[6])
elseif takes then
  redis.call('HDEL', ledger, 'unreported', 'report')
  open = false
end
redis.call((open or ARGV[3] ~= '') and 'SADD' or 'SREM', KEYS[2], ARGV[1])
audit()
return 'ok'
