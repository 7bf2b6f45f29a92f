-- Library: turning a hold into usage, the twin of Book.Charge in the ledger package. It needs ledger.lua,
-- generation.lua, outbox.lua and alerts.lua.
--
-- KEYS: the ledger's first two; the charge's receipt (see receipts.go); the month's counts; and if the
--       pricing has a listed sum, the set in which accounts are listed
-- ARGV: a HOLD, and after it the name of each counter and a NUL; its ChargePricing

---@class ChargePricing: Pricing
---@field counts_life string in ms
---@field listed_sum string? when this rises from zero, the account is listed
---@field listed_stamp string? the field that then gets the charge's token and time

--- Reports whether a charge has yet to be made, and notes that it is. A receipt outlasts the
--- tries at its charge. Writing it also lets a WAIT cover an earlier try.
---@param receipt string
---@param serial number
---@return boolean
local function is_new(receipt, serial)
  local last = redis.call('SET', receipt, digits(serial), 'PX', cached_digits(2 * KEEP_LAPSED_FOR), 'GET') or '0'
  if tonumber(last) >= serial then
    redis.call('SET', receipt, last, 'KEEPTTL')
    return false
  end
  return true
end

--- Has a charge's buckets pay its cost, in the book, and writes its events.
---@param charge Hold
---@param book Book
---@param outbox Outbox whose last event is the charge's
local function pay(charge, book, outbox)
  local buckets, draft = charge.pricing.buckets, outbox.drafts[#outbox.drafts]
  local parts = split(funds_of(buckets, book.sums), charge.cost)
  emit(outbox, draft)
  for i = 1, #parts do
    local bucket = buckets[i]
    post(book, bucket.post, parts[i])
    if draft and bucket.alerts then
      emit_crossings(outbox, draft, bucket.alerts, parts[i], bucket.size - total(bucket.spent, book.sums))
    end
  end
end

--- Adds a charge's cost to its counters, and lists its account if it must.
---@param key integer where the charge's keys start
---@param charge Hold
---@param counters string
---@param book Book
local function record_usage(key, charge, counters, book)
  local counts, pricing = KEYS[key + 3], charge.pricing
  for name in string.gmatch(counters, '%Z+') do
    if redis.call('HINCRBY', counts, name, cached_digits(charge.cost)) == charge.cost then
      redis.call('PEXPIRE', counts, pricing.counts_life)
    end
  end
  local listed = pricing.listed_sum
  local rose_from_zero = listed and book.changes[listed] == book.sums[listed]
  if rose_from_zero then
    redis.call('HSET', KEYS[key], pricing.listed_stamp, charge.token .. digits(now))
    redis.call('SADD', KEYS[key + 4], charge.account)
  end
end

--- Closes a hold and records its usage, unless that has been done. Whether the hold is still
--- there says nothing: a failover can have lost it.
---@param key integer where the charge's keys start
---@param arg integer where its arguments start
---@param outbox Outbox whose last event is the charge's
---@param tombstones string? nil if the account is known not to have been erased
---@param generation string?
local function make_charge(key, arg, outbox, tombstones, generation)
  local token, cost, serial, account, counters_at = struct.unpack(HOLD, ARGV[arg])
  local charge = { token = token, cost = cost, account = account, pricing = read_pricing(ARGV[arg + 1]) }
  local book, released, posted, has_ledger = read_book(KEYS[key], charge)
  if not released and tombstones and was_erased(tombstones, generation) then
    return
  end
  close_hold(key, book, token, released, posted)
  local fields = {}
  if is_new(KEYS[key + 2], serial) then
    pay(charge, book, outbox)
    if cost > 0 then
      record_usage(key, charge, string.sub(ARGV[arg], counters_at), book)
    end
    if not has_ledger then
      fields = { 'account', account }
    end
  end
  write_book(KEYS[key], book, fields)
end

