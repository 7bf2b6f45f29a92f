-- Library: setting a cost aside, the twin of Book.Hold in the ledger package. It needs ledger.lua and generation.lua.
--
-- KEYS: the ledger's; the month's counts, if the pricing names any
-- ARGV: a HOLD; its HoldPricing

---@class HoldPricing: Pricing
---@field caps Allowance[]?
---@field counts string[]? the sums in the month's counts that it names
---@field held Formula all that is held of its allowances
---@field released table see released_hold.lua

local NO_CAPS = {}

---@param ... number
---@return string
local function pack_doubles(...)
  return struct.pack('>' .. string.rep('d', select('#', ...)), ...)
end

--- Reads a hold's sums, once the lapsed holds and an earlier run of this hold are refunded.
---@param key integer where the hold's keys start
---@param hold Hold
---@return Book
---@return string|false account
local function read_sums(key, hold)
  local book, is_repeat, _, account, leased_at = read_book(KEYS[key], hold)
  rewind_holds(key, leased_at)
  if is_repeat then
    refund(key, hold.token)
  end
  local reaped = total(hold.pricing.held, book.sums) ~= 0 and reap(key)
  if is_repeat or reaped then
    book = read_book(KEYS[key], hold)
  end
  local names = hold.pricing.counts
  if names then
    for i, count in ipairs(redis.call('HMGET', KEYS[key + 3], unpack(names))) do
      book.sums[names[i]] = tonumber(count or 0)
    end
  end
  return book, account
end

--- Reports whether what is left of the buckets and the caps covers a cost.
---@param buckets number[]
---@param caps number[]
---@param cost number
---@return boolean
local function covers(buckets, caps, cost)
  local spendable = 0
  for i = 1, #buckets do
    spendable = spendable + math.max(buckets[i], 0)
  end
  return math.min(spendable, unpack(caps)) >= math.max(cost, 1)
end

--- Takes a hold's cost from its buckets and caps.
---@param key integer where the hold's keys start
---@param hold Hold
---@param book Book
---@param taken number[] the part of each bucket
---@param lease number
local function take(key, hold, book, taken, lease)
  local pricing = hold.pricing
  for i = 1, #taken do
    post(book, pricing.buckets[i].post, taken[i])
  end
  for _, cap in ipairs(pricing.caps or NO_CAPS) do
    post(book, cap.post, hold.cost)
    taken[#taken + 1] = hold.cost
  end
  if next(book.changes) == nil then
    -- A hold that takes nothing is not kept, but writes all the same, to be refused at maxmemory.
    redis.call('HSET', KEYS[key], 'account', hold.account)
    return
  end
  redis.call('ZADD', KEYS[key + 1], cached_digits(now + lease), hold.token)
  write_book(KEYS[key], book, {
    'account', hold.account,
    'leased', cached_digits(now),
    'u' .. hold.token, cmsgpack.pack(book.changes),
    'h' .. hold.token, pack_released_hold(pricing.released, taken),
  })
end

--- Sets a hold's cost aside, if the funds cover it.
---@param key integer where the hold's keys start
---@param arg integer where its arguments start
---@param tombstones string
---@param generation string
---@return string? doubles 1 if it is held or else 0, and what was left of each bucket and then of each cap; or
---        nil if the account has been erased
local function set_aside(key, arg, tombstones, generation)
  local token, cost, lease, account = struct.unpack(HOLD, ARGV[arg])
  local hold = { token = token, cost = cost, account = account, pricing = read_pricing(ARGV[arg + 1]) }
  local book, has_ledger = read_sums(key, hold)
  if not has_ledger and was_erased(tombstones, generation) then
    return nil
  end
  local buckets, caps = funds_of(hold.pricing.buckets, book.sums), funds_of(hold.pricing.caps or NO_CAPS, book.sums)
  local covered = covers(buckets, caps, cost)
  if covered then
    take(key, hold, book, split(buckets, cost), lease)
  end
  return pack_doubles(covered and 1 or 0, unpack(buckets)) .. pack_doubles(unpack(caps))
end

