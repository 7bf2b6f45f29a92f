-- Library: refunding holds, by hand or once their leases have lapsed. It needs ledger.lua.

--- Returns each part of a hold to where it came from, if the hold is open.
---@param key integer where the ledger's keys start
---@param token string
local function refund(key, token)
  local open = redis.call('HGET', KEYS[key], 'h' .. token)
  if open then
    write_book(KEYS[key], { sums = {}, changes = close_hold(key, token, open) }, {})
  end
end

--- Moves the holds' leases back in time with a clock that has stepped back. None becomes older than it is.
---@param key integer where the ledger's keys start
---@param leased_at string|false
local function rewind_holds(key, leased_at)
  local hash, holds = KEYS[key], KEYS[key + 1]
  local ahead = (leased_at or 0) - now
  if ahead <= 0 then
    return
  end
  redis.call('HDEL', hash, 'leased') -- so that what follows is let past maxmemory
  redis.call('HSET', hash, 'leased', digits(now))
  -- A lease that ends sooner may have been taken since the step, by an earlier release, which does not note that.
  local leases = redis.call('ZRANGEBYSCORE', holds, leased_at, '+inf', 'WITHSCORES')
  for i = 1, #leases, 2 do
    redis.call('ZADD', holds, digits(leases[i + 1] - ahead), leases[i])
  end
end

--- Refunds the holds whose leases have lapsed, a bounded number at a time, and reports whether there were any.
---@param key integer where the ledger's keys start
---@return boolean
local function reap(key)
  local holds, lapsed = KEYS[key + 1], KEYS[key + 2]
  local due = redis.call('ZRANGEBYSCORE', holds, '0', cached_digits(now), 'LIMIT', '0', '1000')
  for _, token in ipairs(due) do
    refund(key, token)
    redis.call('ZADD', lapsed, now + KEEP_LAPSED_FOR, token)
  end
  if #due > 0 then
    redis.call('ZREMRANGEBYSCORE', lapsed, 0, now)
    redis.call('PEXPIRE', lapsed, KEEP_LAPSED_FOR)
  end
  return #due > 0
end

--- Clears sums that only holds post to, if no hold is open. A node of an earlier release that refunds a lapsed hold
--- does not know of them.
---@param key integer where the ledger's keys start
---@param names string[]
local function clear_if_no_holds(key, names)
  if #names > 0 and redis.call('EXISTS', KEYS[key + 1]) == 0 then
    redis.call('HDEL', KEYS[key], unpack(names))
  end
end

