-- Library: turning a hold into usage, the twin of Book.Charge in the ledger package. It needs ledger.lua,
-- ledger_list.lua, lots.lua, recent.lua, labels.lua, generation.lua, outbox.lua and alerts.lua.
--
-- KEYS: the ledger's first two; the charge's receipt (see receipts.go); the month's counts; the shard's list
--       of ledgers; if the pricing posts to the open report, or there is a label, the set of backlog.lua; and
--       with a label, the month's labels
-- ARGV: see read_hold. The first goes on with the length of a text that has the name of each counter and a NUL,
--       that text, and with a label, the list for labels.lua. The pricing has up to three more lists: the names of
--       its windows; and if there is a sink, Terms with what has been spent of each allowance, and the alerts

-- KeepKeyUsageFor of the ledger package, from the end of any month, in ms.
local COUNTS_LIFE = '37324800000'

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
---@param lots Lot[]|false as they were before the hold was closed
---@param outbox Outbox whose last event is the charge's
local function pay(charge, lots, outbox)
  local changes, draft, spent, alerts = charge.changes, outbox.drafts[#outbox.drafts], charge.more[2], charge.more[3]
  local given_back = changes.credits or 0
  split(charge, charge.cost)
  post_parts(charge)
  if lots then
    for _, lot in ipairs(lots) do
      lot.unheld = lot.unheld - (changes['f' .. lot.grant] or 0)
    end
    draw(lots, given_back - (changes.credits or 0), changes, 'e', -1)
  end
  emit(outbox, draft)
  if alerts then
    find_funds(charge, spent)
    emit_crossings(outbox, draft, alerts, charge.parts, charge.funds)
  end
end

--- Adds a charge's cost to its counters and its windows, and begins an open report if the charge is its first.
---@param key integer where the charge's keys start
---@param charge Hold
---@param counters string
---@param fields string[] gets the names and values of the windows
local function record_usage(key, charge, counters, fields)
  local counts = KEYS[key + 3]
  for name in string.gmatch(counters, '%Z+') do
    if redis.call('HINCRBY', counts, name, cached_digits(charge.cost)) == charge.cost then
      redis.call('PEXPIRE', counts, COUNTS_LIFE)
    end
  end
  local windows = charge.more[1]
  for i = 1, windows and #windows or 0 do
    fields[2 * i - 1] = windows[i]
    fields[2 * i] = with_charge(KEYS[key], windows[i], charge.sums[windows[i]], charge.cost)
  end
  if charge.changes.unreported and tonumber(charge.sums.unreported) == 0 then
    redis.call('HSET', KEYS[key], 'report', charge.token .. digits(now))
    redis.call('SADD', KEYS[key + 5], charge.account)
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
  local open, has_ledger, lots = read_book(KEYS[key], charge)
  if not open and tombstones and was_erased(tombstones, generation) then
    return
  end
  if lots then
    lots, charge.sums.credits = expire_lots(KEYS[key], lots)
  end
  charge.changes = close_hold(key, charge.token, open)
  local fields = {}
  if is_new(KEYS[key + 2], serial) then
    local counters, label_at = struct.unpack('>I4c0', ARGV[arg], counters_at)
    pay(charge, lots, outbox)
    if charge.cost > 0 then
      record_usage(key, charge, counters, fields)
    end
    if label_at <= #ARGV[arg] then
      count_label(KEYS[key + 6], COUNTS_LIFE, read_lists(ARGV[arg], label_at))
    end
  end
  write_book(KEYS[key], charge, fields)
  if not has_ledger then
    begin_ledger(KEYS[key], KEYS[key + 4], charge.account)
  end
end

