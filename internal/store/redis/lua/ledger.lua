-- Library: an account's money, the twin of ledger.go in the billing package.
--
-- A ledger is a hash: account; credits and held; for each period, its number and
-- then q, c or p for what was charged to quota, credits or postpaid, s for sandbox
-- usage, and t for the quota charged or held; 'g' and the ID of each grant; and 'h'
-- and the token of each open hold. Sums are left to HINCRBY, which is exact.
--
-- KEYS: the last three are the ledger; its open holds, by the end of their leases;
--       and its lapsed holds, by when they can no longer be kept

local ledger, holds, lapsed = unpack(KEYS, #KEYS - 2)
local OPEN_HOLD, KEEP_LAPSED_FOR = '>ddd', 24 * 3600 * 1000

--- Reads a hold from eight arguments.
---@param from integer
---@return table
local function read_hold(from)
  local account, hold_token, cost, day, period, quota, postpaid, free = unpack(ARGV, from, from + 7)
  return {
    account = account, token = hold_token, cost = tonumber(cost), day = tonumber(day), period = period,
    quota = tonumber(quota), postpaid = postpaid == '1', free = free == '1',
  }
end

---@param field string
---@param n number
local function add(field, n)
  if n ~= 0 then
    redis.call('HINCRBY', ledger, field, string.format('%.0f', n)) -- some servers would pass 1e+8
  end
end

--- Adds to the tallies of a day and of its month.
---@param day integer
---@param field string
---@param n number
local function tally(day, field, n)
  if n ~= 0 then
    add(day .. field, n)
    add(math.floor(day / 100) .. field, n)
  end
end

--- Closes a hold, and reports whether it was open.
---@param hold_token string
---@return boolean
local function undo(hold_token)
  local open_hold = redis.call('HGET', ledger, 'h' .. hold_token)
  if not open_hold then
    return false
  end
  -- A deletion comes first, so that what follows is let past maxmemory.
  redis.call('HDEL', ledger, 'h' .. hold_token)
  redis.call('ZREM', holds, hold_token)
  local quota, credits, day = struct.unpack(OPEN_HOLD, open_hold)
  tally(day, 't', -quota)
  add('credits', credits)
  add('held', -credits)
  return true
end

--- Refunds the holds whose leases have lapsed, a bounded number at a time.
local function reap()
  local due = redis.call('ZRANGEBYSCORE', holds, 0, now, 'LIMIT', 0, 1000)
  for _, hold_token in ipairs(due) do
    undo(hold_token)
    redis.call('ZADD', lapsed, now + KEEP_LAPSED_FOR, hold_token)
  end
  if #due > 0 then
    redis.call('ZREMRANGEBYSCORE', lapsed, 0, now)
    redis.call('PEXPIRE', lapsed, KEEP_LAPSED_FOR)
  end
end

--- Closes a hold, open or lapsed, and reports whether it could still have been kept.
---@param hold table
---@return boolean
local function refund(hold)
  return undo(hold.token) or redis.call('ZREM', lapsed, hold.token) == 1
end

--- Returns the quota and credits that are left.
---@param hold table
---@return number, number
local function funds(hold)
  local taken, credits = unpack(redis.call('HMGET', ledger, hold.period .. 't', 'credits'))
  return math.max(hold.quota - (taken or 0), 0), tonumber(credits or 0)
end

--- Takes a hold's cost from those funds, and returns the parts from quota and from credits.
---@param hold table
---@param quota number
---@param credits number
---@return number, number
local function take(hold, quota, credits)
  local from_quota = math.min(hold.cost, quota)
  local from_credits = hold.cost - from_quota
  if hold.postpaid then
    from_credits = math.min(from_credits, math.max(credits, 0))
  end
  tally(hold.day, 't', from_quota)
  add('credits', -from_credits)
  return from_quota, from_credits
end

