-- Stores how requests have ended: for each, its operation's response or unknown outcome,
-- its charge, or both, with their events.
--
-- KEYS:  see steps.lua. A step has its shard's tombstones; with a claim, the keys of its record;
--        with a charge, the keys that charge.lua names; then see outbox.lua
-- ARGV:  see steps.lua. A step has the account's generation; the claim or '', whose flag says that a running
--        record's expiry will do; the response or ''; the arguments that charge.lua names, or ''; then
--        see outbox.lua, with the operation's event and the charge's
-- Reply: for each step, 'ok' or 'not_owner'
--
-- A script that has begun to write is let past maxmemory. So, by starting with a
-- deletion, what has been carried out is stored even when no new claim would be.

--- Stores an operation's response, or marks its outcome unknown.
---@param key integer where the record's keys start
---@param claim Claim
---@param response string
---@param outbox Outbox whose first event is the operation's
---@param tombstones string
---@param generation string
---@return string word
---@return boolean? is_new whether this call has settled the operation
local function settle(key, claim, response, outbox, tombstones, generation)
  local keeps_expiry = claim.flag
  local record = read_record(key, claim.id)
  if record.state and record.token ~= claim.token then
    return 'not_owner'
  elseif not record.state and was_erased(tombstones, generation) then
    return 'ok'
  end
  local settled = response == '' and UNKNOWN or DONE
  if record.state == DONE or record.state == settled then
    -- Write all the same, so that a WAIT on this connection covers the first write.
    redis.call('PEXPIRE', record.key, math.max(redis.call('PTTL', record.key), 1))
    return 'ok'
  end

  redis.call('ZREM', record.open, record.id)
  if settled == DONE or record.lease_ends ~= '0' then
    emit(outbox, outbox.drafts[1])
  end
  if not record.state then
    redis.call('HSET', record.key, 't', claim.token, 'o', claim.operation)
  end
  if settled == UNKNOWN then
    redis.call('HSET', record.key, 's', UNKNOWN, 'l', micros, 'o', claim.operation) -- which tells of its charge
    keep_unknown(record, claim.ttl)
    return 'ok', true
  end
  redis.call('HSET', record.key, 's', DONE, 'l', micros, 'r', response)
  if not keeps_expiry or record.unknown or not record.state then
    redis.call('PEXPIRE', record.key, cached_digits(claim.ttl))
  end
  return 'ok', true
end

return each_step(function(key, arg, last_key, last_arg)
  local tombstones = KEYS[key]
  local generation, claim, response, charge = unpack(ARGV, arg, arg + 3)
  local outbox = read_outbox(last_key, last_arg)
  local word, is_new = 'ok', true
  key = key + 1
  if claim ~= '' then
    word, is_new = settle(key, read_claim(claim), response, outbox, tombstones, generation)
    key = key + 2
  end
  if is_new and charge ~= '' then
    make_charge(key, arg + 3, outbox, tombstones, generation)
  end
  return word
end)
