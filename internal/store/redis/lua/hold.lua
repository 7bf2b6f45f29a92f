-- Library: setting a cost aside, the twin of Book.Hold in the ledger package. It needs ledger.lua and generation.lua.
--
-- KEYS: the ledger's; the month's counts, if the pricing names any
-- ARGV: see read_hold, with a HoldPricing

---@class HoldPricing: Pricing
---@field counts string[]? the sums in the month's counts that it names
---@field held Formula all that is held of its allowances
---@field released table see released_hold.lua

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

--- Takes a hold's parts from its allowances.
---@param key integer where the hold's keys start
---@param hold Hold
---@param book Book
---@param parts number[]
---@param lease number
local function take(key, hold, book, parts, lease)
  for i = 1, #parts do
    post(book, hold.pricing.allowances[i].post, math.min(parts[i], hold.cost))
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
    'h' .. hold.token, pack_released_hold(hold.pricing.released, parts),
  })
end

--- Sets a hold's cost aside, if that overdraws no allowance.
---@param key integer where the hold's keys start
---@param arg integer where its arguments start
---@param tombstones string
---@param generation string
---@return string? funds what was left of each allowance, as doubles; or nil if the account has been erased
local function set_aside(key, arg, tombstones, generation)
  local hold, lease = read_hold(arg)
  local book, has_ledger = read_sums(key, hold)
  if not has_ledger and was_erased(tombstones, generation) then
    return nil
  end
  local parts, funds = split(hold.pricing.allowances, book.sums, math.max(hold.cost, 1))
  local covered = true
  for i = 1, #parts do
    covered = covered and parts[i] <= math.max(funds[i], 0)
  end
  if covered then
    take(key, hold, book, parts, lease)
  end
  return struct.pack('>' .. string.rep('d', #funds), unpack(funds))
end

