-- Library: making a charge, with its events. It needs outbox.lua and ledger.lua.

--- Records usage whose hold has been closed. The last draft tells of it.
---@param hold table
local function charge(hold)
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

