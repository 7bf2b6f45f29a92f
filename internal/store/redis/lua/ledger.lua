-- Library: an account's sums and its open holds. It needs clock.lua, digits.lua and released_hold.lua.
--
-- A ledger is a hash. Go names its sums: see Sum in the ledger package. Its other fields are: 'account';
-- 'g' and the ID of each grant, and 'n' and that ID for the grant's note; 'leased', when a hold was last taken
-- or renewed, in ms; and for each open hold, 'u' and its token, with what it has added to each sum, and 'h' and
-- its token, with the same in the form of released_hold.lua. backlog.lua has two more fields.
--
-- A ledger has three keys: the hash; its open holds, by the end of their leases; and its lapsed
-- holds, by when they can no longer be charged, which only the first release asks.

local KEEP_LAPSED_FOR = 24 * 3600 * 1000
-- Lua's numbers are exact to a little over this. A larger sum is left to HINCRBY.
local EXACT_UP_TO = 9e15

---@alias Formula table<string, number> the sign of each of some sums

---@class Allowance a bucket or a cap, as in the ledger package
---@field size number
---@field is_cap boolean?
---@field taken Formula what has been spent of it, or is held
---@field post Formula where what is taken of it is posted
---@field spent Formula? in a charge
---@field alerts Alert[]? in a charge

---@class Book what a script has read of a ledger, and is changing
---@field sums table<string, number> with the changes in them
---@field changes table<string, number>

---@class Pricing as pricing.go writes it
---@field sums string[] the sums in the hash that it names
---@field allowances Allowance[]
---@field values table<string, number> which each step fills anew with its sums: a table is slow to grow

---@class Hold
---@field token string
---@field cost number
---@field account string
---@field pricing Pricing

---@type table<string, Pricing>
local pricings = {}

--- Decodes the two arguments of a hold or a charge. The first is its token, its cost, a number and its account.
--- The second is its pricing in MessagePack, which the steps of accounts on one plan share.
---@param arg integer where the arguments start
---@return Hold
---@return number number a hold's lease in ms, or a charge's serial number
---@return integer rest where the first argument goes on
local function read_hold(arg)
  local token, cost, number, account, rest = struct.unpack('>c12ddI4c0', ARGV[arg])
  local packed = ARGV[arg + 1]
  if not pricings[packed] then
    pricings[packed] = cmsgpack.unpack(packed)
    pricings[packed].values = {}
  end
  return { token = token, cost = cost, account = account, pricing = pricings[packed] }, number, rest
end

---@param formula Formula
---@param sums table<string, number>
---@return number
local function total(formula, sums)
  local n = 0
  for name, sign in pairs(formula) do
    n = n + sign * sums[name]
  end
  return n
end

--- Returns the part of a cost that each allowance takes: the twin of Funds.split in the ledger package.
---@param allowances Allowance[]
---@param sums table<string, number>
---@param cost number
---@return number[] parts
---@return number[] funds what is left of each allowance, before it takes its part
local function split(allowances, sums, cost)
  local parts, funds, unpaid = {}, {}, cost
  for i = 1, #allowances do
    local allowance = allowances[i]
    funds[i] = allowance.size - total(allowance.taken, sums)
    if allowance.is_cap then
      parts[i] = cost
    else
      parts[i] = math.min(unpaid, math.max(funds[i], 0))
      unpaid = unpaid - parts[i]
    end
  end
  parts[#parts] = parts[#parts] + unpaid
  return parts, funds
end

--- Adds an amount to each sum of a formula, in the book.
---@param book Book
---@param formula Formula
---@param amount number
local function post(book, formula, amount)
  if amount == 0 then
    return
  end
  local sums, changes = book.sums, book.changes
  for name, sign in pairs(formula) do
    changes[name] = (changes[name] or 0) + sign * amount
    sums[name] = sums[name] and sums[name] + sign * amount
  end
end

--- Reads the sums that a hold names, with one command.
---@param hash string
---@param hold Hold
---@return Book
---@return string|false released the hold's 'h' field
---@return string|false posted its 'u' field
---@return string|false account
---@return string|false leased_at
local function read_book(hash, hold)
  local names, sums = hold.pricing.sums, hold.pricing.values
  local values = redis.call('HMGET', hash, 'h' .. hold.token, 'u' .. hold.token, 'account', 'leased', unpack(names))
  for i = 1, #names do
    sums[names[i]] = tonumber(values[4 + i] or 0)
  end
  return { sums = sums, changes = {} }, values[1], values[2], values[3], values[4]
end

--- Writes a book's changes. Those to sums that were read share one command with some other fields.
--- A sum that has come to zero is deleted.
---@param hash string
---@param book Book
---@param fields string[] the names and values of the other fields
local function write_book(hash, book, fields)
  for name, change in pairs(book.changes) do
    local sum = book.sums[name]
    if change ~= 0 then
      if not sum or math.abs(sum) > EXACT_UP_TO then
        sum = redis.call('HINCRBY', hash, name, digits(change))
      elseif sum ~= 0 then
        fields[#fields + 1] = name
        fields[#fields + 1] = digits(sum)
      end
      if sum == 0 then
        redis.call('HDEL', hash, name)
      end
    end
  end
  if #fields > 0 then
    redis.call('HSET', hash, unpack(fields))
  end
end

--- Deletes a hold, and takes what it had posted out of a book.
---@param key integer where the ledger's keys start
---@param book Book
---@param token string
---@param released string|false the hold's 'h' field
---@param posted string|false its 'u' field, which an earlier release neither writes nor deletes
local function close_hold(key, book, token, released, posted)
  -- A deletion comes first, so that what follows is let past maxmemory.
  redis.call('HDEL', KEYS[key], 'h' .. token, 'u' .. token)
  if released then
    redis.call('ZREM', KEYS[key + 1], token)
    post(book, posted and cmsgpack.unpack(posted) or posted_by_released_hold(released), -1)
  end
end

--- Returns each part of a hold to where it came from, if the hold is open.
---@param key integer where the ledger's keys start
---@param token string
local function refund(key, token)
  local released, posted = unpack(redis.call('HMGET', KEYS[key], 'h' .. token, 'u' .. token))
  if released or posted then
    local book = { sums = {}, changes = {} }
    close_hold(key, book, token, released, posted)
    write_book(KEYS[key], book, {})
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

