-- Library: making a charge, once, with its events. It needs outbox.lua and ledger.lua.
--
-- KEYS: just before the ledger's, the charge's receipt: see receipts.go

--- Closes a hold and records its usage, unless that has been done. Whether the hold is still
--- there says nothing: a failover can have lost it. The last draft tells of the charge.
---@param from integer where the hold's arguments start; the charge's serial number follows them
local function charge(from)
  local hold, serial, receipt = read_hold(from), ARGV[from + 8], KEYS[#KEYS - 3]
  local found = refund(hold) -- which writes, so that what follows is let past maxmemory
  -- A receipt outlasts the tries at its charge. Writing it also lets a WAIT cover an earlier try.
  local last = redis.call('SET', receipt, serial, 'PX', 2 * KEEP_LAPSED_FOR, 'GET') or '0'
  if tonumber(last) >= tonumber(serial) then
    return redis.call('SET', receipt, last, 'KEEPTTL')
  end

  if not found then
    redis.call('HSET', ledger, 'account', hold.account)
  end
  local draft = drafts[#drafts]
  emit(draft)
  if hold.free then
    return tally(hold.day, 's', hold.cost)
  end
  local from_quota, from_credits = take(hold, funds(hold))
  tally(hold.day, 'q', from_quota)
  tally(hold.day, 'c', from_credits)
  tally(hold.day, 'p', hold.cost - from_quota - from_credits)
  if not draft then
    return
  end

  local charged, credits, held = unpack(redis.call('HMGET', ledger, hold.period .. 'q', 'credits', 'held'))
  if from_quota > 0 and tonumber(charged) >= hold.quota then
    emit(draft, 'quota.exhausted')
  end
  credits = (credits or 0) + (held or 0)
  if credits <= 0 and credits + from_credits > 0 then
    emit(draft, 'credits.exhausted')
  end
end

