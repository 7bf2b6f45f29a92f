-- Library: turning a hold into usage, the twin of Book.Charge in the ledger package. It needs ledger.lua,
-- generation.lua, outbox.lua and alerts.lua.
--
-- A charge's keys are: the ledger's first two; its receipt (see receipts.go); the month's counts; and any
-- that its triggers name.

---@class Charge: Hold
---@field serial string
---@field counters string[] sums in the month's counts
---@field counts_life string in ms
---@field triggers Trigger[]?

---@class Trigger a command to run when a sum rises from zero
---@field sum string
---@field command string
---@field key integer counted from the charge's first, which is 0
---@field args string[]

--- Reports whether a charge has yet to be made, and notes that it is. A receipt outlasts the
--- tries at its charge. Writing it also lets a WAIT cover an earlier try.
---@param receipt string
---@param serial string
---@return boolean
local function is_new(receipt, serial)
  local last = redis.call('SET', receipt, serial, 'PX', cached_digits(2 * KEEP_LAPSED_FOR), 'GET') or '0'
  if tonumber(last) >= tonumber(serial) then
    redis.call('SET', receipt, last, 'KEEPTTL')
    return false
  end
  return true
end

--- Has a charge's buckets pay its cost, in the book, and writes its events.
---@param charge Charge
---@param book Book
---@param outbox Outbox whose last event is the charge's
local function pay(charge, book, outbox)
  local buckets, draft = pricing_of(charge).buckets, outbox.drafts[#outbox.drafts]
  emit(outbox, draft)
  for i, part in ipairs(split(buckets, book.sums, charge.cost)) do
    local bucket = buckets[i]
    post(book, bucket.post, part)
    if bucket.alerts then
      emit_crossings(outbox, draft, bucket.alerts, part, bucket.size - total(bucket.spent, book.sums))
    end
  end
end

--- Adds a charge's cost to its counters, and runs the triggers that it has set off.
---@param key integer where the charge's keys start
---@param charge Charge
---@param book Book
local function record_usage(key, charge, book)
  local counts = KEYS[key + 3]
  for _, name in ipairs(charge.counters) do
    if redis.call('HINCRBY', counts, name, cached_digits(charge.cost)) == charge.cost then
      redis.call('PEXPIRE', counts, charge.counts_life)
    end
  end
  for _, trigger in ipairs(charge.triggers or {}) do
    if book.changes[trigger.sum] == book.sums[trigger.sum] then
      redis.call(trigger.command, KEYS[key + trigger.key], unpack(trigger.args))
    end
  end
end

--- Closes a hold and records its usage, unless that has been done. Whether the hold is still
--- there says nothing: a failover can have lost it.
---@param key integer where the charge's keys start
---@param charge Charge
---@param outbox Outbox whose last event is the charge's
---@param tombstones string? nil if the account is known not to have been erased
---@param generation Generation?
local function make_charge(key, charge, outbox, tombstones, generation)
  local book, released, posted, account = read_book(KEYS[key], charge)
  if not released and tombstones and was_erased(tombstones, generation) then
    return
  end
  close_hold(key, book, charge.token, released, posted)
  local fields = {}
  if is_new(KEYS[key + 2], charge.serial) then
    pay(charge, book, outbox)
    if charge.cost > 0 then
      record_usage(key, charge, book)
    end
    if not account then
      fields = { 'account', charge.account }
    end
  end
  write_book(KEYS[key], book, fields)
end

