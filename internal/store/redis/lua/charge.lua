-- Library: turning a hold into usage, the twin of Book.Charge in the ledger package. It needs ledger.lua,
-- generation.lua, outbox.lua and alerts.lua.
--
-- KEYS: the ledger's first two; the charge's receipt (see receipts.go); the month's counts; and if the
--       pricing has a listed sum, the set in which accounts are listed
-- ARGV: see read_hold, with a ChargePricing. The first goes on with the name of each counter and a NUL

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

--- Takes a charge's cost from its allowances, in the book, and writes its events.
---@param charge Hold
---@param book Book
---@param outbox Outbox whose last event is the charge's
local function pay(charge, book, outbox)
  local allowances, draft = charge.pricing.allowances, outbox.drafts[#outbox.drafts]
  local parts = split(allowances, book.sums, charge.cost)
  emit(outbox, draft)
  for i = 1, #parts do
    local allowance = allowances[i]
    post(book, allowance.post, parts[i])
    if draft and allowance.alerts then
      emit_crossings(outbox, draft, allowance.alerts, parts[i], allowance.size - total(allowance.spent, book.sums))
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
  local charge, serial, counters_at = read_hold(arg)
  local book, released, posted, has_ledger = read_book(KEYS[key], charge)
  if not released and tombstones and was_erased(tombstones, generation) then
    return
  end
  close_hold(key, book, charge.token, released, posted)
  local fields = {}
  if is_new(KEYS[key + 2], serial) then
    pay(charge, book, outbox)
    if charge.cost > 0 then
      record_usage(key, charge, string.sub(ARGV[arg], counters_at), book)
    end
    if not has_ledger then
      fields = { 'account', charge.account }
    end
  end
  write_book(KEYS[key], book, fields)
end

