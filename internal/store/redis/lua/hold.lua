-- Library: setting a cost aside, the twin of Book.Hold in the ledger package. It needs ledger.lua and generation.lua.

---@class NewHold: Hold
---@field lease number in ms

---@class HoldPricing: Pricing
---@field caps Allowance[]
---@field counts string[] the sums in the month's counts that it names
---@field released (string|integer)[] see released_hold.lua

---@param allowances Allowance[]
---@param sums table<string, number>
---@return boolean
local function any_held(allowances, sums)
  for _, allowance in ipairs(allowances) do
    if total(allowance.held, sums) ~= 0 then
      return true
    end
  end
  return false
end

--- Reads a hold's sums, once the lapsed holds and an earlier run of this hold are refunded.
---@param key integer where the ledger's keys start. The month's counts follow them, if the hold names any
---@param hold NewHold
---@return Book
---@return string|false account
local function read_funds(key, hold)
  local pricing = pricing_of(hold)
  local book, is_repeat, _, account, leased_at = read_book(KEYS[key], hold)
  rewind_holds(key, leased_at)
  if is_repeat then
    refund(key, hold.token)
  end
  local reaped = (any_held(pricing.buckets, book.sums) or any_held(pricing.caps, book.sums)) and reap(key)
  if is_repeat or reaped then
    book = read_book(KEYS[key], hold)
  end
  if #pricing.counts > 0 then
    for i, count in ipairs(redis.call('HMGET', KEYS[key + 3], unpack(pricing.counts))) do
      book.sums[pricing.counts[i]] = tonumber(count or 0)
    end
  end
  return book, account
end

--- Reports whether the funds cover a hold.
---@param hold NewHold
---@param sums table<string, number>
---@return boolean
---@return string funds what is left of each bucket and then of each cap, as big-endian doubles
local function cover(hold, sums)
  local pricing, least = pricing_of(hold), math.max(hold.cost, 1)
  local funds, spendable, caps_cover = '', 0, true
  for _, bucket in ipairs(pricing.buckets) do
    local left = left_of(bucket, sums)
    funds = funds .. struct.pack('>d', left)
    spendable = spendable + math.max(left, 0)
  end
  for _, cap in ipairs(pricing.caps) do
    local left = left_of(cap, sums)
    funds = funds .. struct.pack('>d', left)
    caps_cover = caps_cover and left >= least
  end
  return caps_cover and spendable >= least, funds
end

--- Takes a hold's cost from its buckets and caps.
---@param key integer where the ledger's keys start
---@param hold NewHold
---@param book Book
local function take(key, hold, book)
  local pricing = pricing_of(hold)
  local parts = split(pricing.buckets, book.sums, hold.cost)
  for i, bucket in ipairs(pricing.buckets) do
    post(book, bucket.post, parts[i])
  end
  for _, cap in ipairs(pricing.caps) do
    post(book, cap.post, hold.cost)
  end
  if next(book.changes) == nil then
    -- A hold that takes nothing is not kept, but writes all the same, to be refused at maxmemory.
    redis.call('HSET', KEYS[key], 'account', hold.account)
    return
  end
  redis.call('ZADD', KEYS[key + 1], cached_digits(now + hold.lease), hold.token)
  write_book(KEYS[key], book, {
    'account', hold.account,
    'leased', cached_digits(now),
    'u' .. hold.token, cmsgpack.pack(book.changes),
    'h' .. hold.token, pack_released_hold(pricing.released, parts),
  })
end

--- Sets a hold's cost aside, if the funds cover it.
---@param key integer where the ledger's keys start
---@param hold NewHold
---@param tombstones string
---@param generation Generation
---@return string? doubles 1 if it is held or else 0, and then the funds before it; nil if the account has been erased
local function set_aside(key, hold, tombstones, generation)
  local book, account = read_funds(key, hold)
  if not account and was_erased(tombstones, generation) then
    return nil
  end
  local covered, funds = cover(hold, book.sums)
  if covered then
    take(key, hold, book)
  end
  return struct.pack('>d', covered and 1 or 0) .. funds
end

