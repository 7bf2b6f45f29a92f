-- Library: an account's money, the twin of ledger.go in the billing package. It needs
-- clock.lua and digits.lua.
--
-- A ledger is a hash: account; credits and held; for each period, its number and
-- then q, c or p for what was charged to quota, credits or postpaid, s for sandbox
-- usage, y for what was charged to a cycle's quota, and t for the quota charged or held; 'g' and the ID of each grant, and 'n' and that
-- for its note; 'h' and the token of each open hold; and 'k' and the ID of a first key, for what
-- is held of its quota, or 'k' alone for what is held of the spend limit; 'leased', when a hold was last taken or renewed, in ms.
-- A sum that has no bound is left to HINCRBY, which is exact. backlog.lua has three more fields.
--
-- What its keys have used is in another hash for each month, by the names of billing.KeyCount.
--
-- It has three keys: the hash; its open holds, by the end of their leases; and its lapsed
-- holds, by when they can no longer be kept, which only the first release asks.

-- An OPEN_HOLD is what it has taken from quota and from credits, and its day, or else its cycle.
-- After that comes, if it has taken from a key's quota, how much and the first key's ID.
-- If it has taken from a spend limit, those two are there anyway, and then a NUL and how much.
local OPEN_HOLD, KEEP_LAPSED_FOR = '>ddd', 24 * 3600 * 1000
local ledger, holds
local hold_token, day, month, daily, postpaid, free, cost, quota, account
local key_id, first_key, key_daily, key_quota
local cycle, low_quota, low_credits, spend_limit, reported
-- Quota is taken from the tallies of these two: the day and the month, or else the cycle twice.
local short, long

--- Turns to a ledger, and to a hold as packHold in ledgers.go wrote it.
---@param key integer where the ledger's keys start
---@param packed string
---@param from integer
---@return integer next where the hold ends
local function use_hold(key, packed, from)
  ledger, holds = KEYS[key], KEYS[key + 1]
  hold_token, day, month, daily, postpaid, free, cost, quota, account, key_id, first_key, key_daily, key_quota, reported, from =
    struct.unpack('>c12ssBBBddHc0ssBdB', packed, from)
  daily, postpaid, free = daily == 1, postpaid == 1, free == 1
  short, long, cycle, low_quota, low_credits, spend_limit = day, month, false, 0, 0, -1
  if reported > 0 then
    cycle, low_quota, low_credits, spend_limit, from = struct.unpack('>sddd', packed, from)
    cycle = cycle ~= '' and cycle
    short, long = cycle or day, cycle or month
  end
  reported = reported == 2
  return from
end

---@param field string
---@param n number
local function add(field, n)
  if n ~= 0 then
    redis.call('HINCRBY', ledger, field, digits(n))
  end
end

--- Adds to the tallies of the hold's day, month and cycle.
---@param field string
---@param n number
local function tally(field, n)
  if n ~= 0 then
    add(day .. field, n)
    add(month .. field, n)
    if cycle then
      add(cycle .. field, n)
    end
  end
end

---@param field string
---@param amount number
local function release(field, amount)
  if amount > 0 and redis.call('HINCRBY', ledger, field, digits(-amount)) <= 0 then
    redis.call('HDEL', ledger, field)
  end
end

--- Deletes a hold, and returns what it had taken from quota and from credits.
---@param token string
---@param entry string|false
---@return number, number, number? day
local function close(token, entry)
  -- A deletion comes first, so that what follows is let past maxmemory.
  redis.call('HDEL', ledger, 'h' .. token)
  if not entry then
    return 0, 0
  end
  redis.call('ZREM', holds, token)
  if #entry > 24 then
    local of_key, its_key, rest = struct.unpack('>ds', entry .. '\0', 25)
    release('k' .. its_key, of_key)
    release('k', rest < #entry and struct.unpack('>d', entry, rest) or 0)
  end
  return struct.unpack(OPEN_HOLD, entry)
end

--- Returns each part of a hold to where it came from, if it is open.
---@param token string
local function undo(token)
  local entry = redis.call('HGET', ledger, 'h' .. token)
  if entry then
    local from_quota, from_credits, its_day = close(token, entry)
    add(its_day .. 't', -from_quota)
    add(math.floor(its_day / 100) .. 't', its_day < 1e8 and -from_quota or 0)
    add('credits', from_credits)
    add('held', -from_credits)
  end
end

--- Moves the holds' leases back in time with a clock that has stepped back. None becomes older than it is.
---@param leased_at string|false
local function rewind_holds(leased_at)
  local ahead = (leased_at or 0) - now
  if ahead <= 0 then
    return
  end
  redis.call('HDEL', ledger, 'leased') -- so that what follows is let past maxmemory
  redis.call('HSET', ledger, 'leased', digits(now))
  -- One that ends sooner may have been leased since the step, by an earlier release, which does not note that.
  local leases = redis.call('ZRANGEBYSCORE', holds, leased_at, '+inf', 'WITHSCORES')
  for i = 1, #leases, 2 do
    redis.call('ZADD', holds, digits(leases[i + 1] - ahead), leases[i])
  end
end

--- Refunds the holds whose leases have lapsed, a bounded number at a time, and reports whether there were any.
---@param lapsed string
---@return boolean
local function reap(lapsed)
  local due = redis.call('ZRANGEBYSCORE', holds, '0', common(now), 'LIMIT', '0', '1000')
  for i = 1, #due do
    undo(due[i])
    redis.call('ZADD', lapsed, now + KEEP_LAPSED_FOR, due[i])
  end
  if #due > 0 then
    redis.call('ZREMRANGEBYSCORE', lapsed, 0, now)
    redis.call('PEXPIRE', lapsed, KEEP_LAPSED_FOR)
  end
  return #due > 0
end

--- Returns the parts of the hold's cost that come from quota and from credits.
---@param quota_left number
---@param credits number
---@return number, number
local function split(quota_left, credits)
  if free then
    return 0, 0
  end
  local from_quota = cost < quota_left and cost or quota_left
  if postpaid then
    return from_quota, math.min(cost - from_quota, math.max(credits, 0))
  end
  return from_quota, cost - from_quota
end

