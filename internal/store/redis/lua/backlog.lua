-- Replaces an account's fixed reports, if they have not changed, and takes an amount out of its open report.
--
-- A ledger has its reports in three fields: 'unreported' is the open report's amount; 'report' is the open
-- report's token, and then when it began in ms; 'reports' is the fixed reports, as JSON. A set in each shard
-- lists the accounts that have any report.
--
-- KEYS:  the ledger; the set; then see audit.lua
-- ARGV:  the account; the fixed reports as they were read and as they are to be, where '' is none; the open
--        report as it was read; the amount to take, or 0; a new open report, for what was charged meanwhile
-- Reply: 'ok' or 'changed'

local ledger, accounts = KEYS[1], KEYS[2]
local account, old_fixed, new_fixed, old_open, amount, new_open = unpack(ARGV, 1, 6)

local fixed, open = unpack(redis.call('HMGET', ledger, 'reports', 'report'))
fixed = fixed or ''
local takes = amount ~= '0'

local has_run_before = fixed == new_fixed and not (takes and open == old_open)
if has_run_before then
  -- Write all the same, so that a WAIT on this connection covers the first run.
  redis.call('SREM', accounts, account)
  if open or fixed ~= '' then
    redis.call('SADD', accounts, account)
  end
  return 'ok'
end
if fixed ~= old_fixed or (takes and open ~= old_open) then
  return 'changed'
end

-- A deletion comes first, so that what follows is let past maxmemory.
redis.call('HDEL', ledger, 'reports')
if new_fixed ~= '' then
  redis.call('HSET', ledger, 'reports', new_fixed)
end
if takes then
  local unreported = redis.call('HINCRBY', ledger, 'unreported', '-' .. amount)
  if unreported > 0 then
    redis.call('HSET', ledger, 'report', new_open)
  else
    redis.call('HDEL', ledger, 'unreported', 'report')
    open = false
  end
end
if open or new_fixed ~= '' then
  redis.call('SADD', accounts, account)
else
  redis.call('SREM', accounts, account)
end
audit()
return 'ok'
