-- Library: turning a hold into usage. It needs ledger.lua, life.lua, low.lua and outbox.lua, whose last event is the charge's.

local KEEP_KEY_USAGE_FOR = '37324800000' -- ms: billing.KeepKeyUsageFor, from the end of any month

--- Adds the cost to one of a key's counts.
---@param counts string
---@param name string
local function count(counts, name)
  if redis.call('HINCRBY', counts, day .. name, common(cost)) == cost then
    redis.call('PEXPIRE', counts, KEEP_KEY_USAGE_FOR)
  end
end

--- Reports whether a charge has yet to be made, and notes that it is. A receipt outlasts the
--- tries at its charge. Writing it also lets a WAIT cover an earlier try.
---@param receipt string
---@param serial string
---@return boolean
local function is_new(receipt, serial)
  local last = redis.call('SET', receipt, serial, 'PX', common(2 * KEEP_LAPSED_FOR), 'GET') or '0'
  if tonumber(last) >= tonumber(serial) then
    redis.call('SET', receipt, last, 'KEEPTTL')
    return false
  end
  return true
end

--- Writes the events that say that little is left of something, or nothing.
---@param draft table?
---@param what 'quota'|'credits'
---@param threshold number
---@param taken number
---@param left number
local function emit_crossings(draft, what, threshold, taken, left)
  if threshold > 0 then
    emit_low(draft, what .. '.low', threshold, taken, left)
  end
  if left <= 0 and left + taken > 0 then
    emit(draft, what .. '.exhausted')
  end
end

--- Adds postpaid usage to the open report, as backlog.lua has it.
---@param unreported string
---@param amount number
local function report(unreported, amount)
  if redis.call('HINCRBY', ledger, 'unreported', common(amount)) == amount then
    redis.call('HSET', ledger, 'report', hold_token .. digits(now))
    redis.call('SADD', unreported, account)
  end
end

--- Closes the hold and records its usage, unless that has been done. Whether the hold is still
--- there says nothing: a failover can have lost it.
---@param receipt string
---@param counts string
---@param unreported string? given if the hold is reported
---@param serial string
local function charge(receipt, counts, unreported, serial)
  local day_field, month_field = short .. 'q', long .. 'q'
  local entry, taken, day_charged, month_charged, credits, held, owner =
    unpack(redis.call('HMGET', ledger, 'h' .. hold_token, (daily and short or long) .. 't', day_field, month_field, 'credits', 'held', 'account'))
  if not entry and has_ended() then
    return
  end
  local held_quota, held_credits = close(hold_token, entry)
  local new, from_quota, from_credits = is_new(receipt, serial), 0, 0
  if new then
    from_quota, from_credits = split(math.max(quota - (taken or 0) + held_quota, 0), (credits or 0) + held_credits)
  end
  if cycle then
    add(cycle .. 't', from_quota - held_quota)
  else
    tally('t', from_quota - held_quota)
  end
  add('credits', held_credits - from_credits)
  add('held', -held_credits)
  if not new then
    return
  elseif not owner then
    redis.call('HSET', ledger, 'account', account)
  end

  local draft = drafts[#drafts]
  emit(draft)
  tally(free and 's' or 'p', cost - from_quota - from_credits)
  tally('c', from_credits)
  if reported and not free and cost > from_quota + from_credits then
    report(unreported, cost - from_quota - from_credits)
  end
  if key_id ~= '' and cost > 0 then
    count(counts, (free and 's' or 'u') .. key_id)
    if not free and first_key ~= key_id then
      count(counts, 'r' .. first_key)
    end
  end
  if from_quota > 0 then
    day_charged, month_charged = (day_charged or 0) + from_quota, (month_charged or 0) + from_quota
    redis.call('HSET', ledger, day_field, digits(day_charged), month_field, digits(month_charged))
    if cycle then
      add(day .. 'y', from_quota)
      add(month .. 'y', from_quota)
    end
    emit_crossings(draft, 'quota', low_quota, from_quota, quota - (daily and day_charged or month_charged))
  end
  if from_credits > 0 then
    emit_crossings(draft, 'credits', low_credits, from_credits, (credits or 0) + (held or 0) - from_credits)
  end
end
