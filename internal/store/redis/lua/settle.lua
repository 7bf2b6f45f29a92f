-- Stores how requests have ended: for each, its operation's response or unknown outcome,
-- its charge, or both, with their events.
--
-- KEYS:  see steps.lua. A step has its shard's tombstones; with a claim, the keys of its record;
--        with a charge, its receipt (see receipts.go), the first two keys of its ledger, that of its keys'
--        usage, and if it is reported, its shard's set of backlog.lua; then see outbox.lua
-- ARGV:  see steps.lua. A step has what Settle in settle.go packs; with a claim, its response
--        or ''; then see outbox.lua, with the operation's event and the charge's
-- Reply: for each step, 'ok' or 'not_owner'
--
-- A script that has begun to write is let past maxmemory. So, by starting with a
-- deletion, what has been carried out is stored even when no new claim would be.

--- Stores an operation's response, or marks its outcome unknown.
---@param key integer where its keys start
---@param packed string
---@param from integer
---@param response string
---@return string word
---@return integer? next where the claim ends, if it had not been settled before
local function settle(key, packed, from, response)
  local op_id, own_token, _, keeps_expiry, _, ttl, operation, next = struct.unpack(CLAIM, packed, from)
  use_record(KEYS[key], KEYS[key + 1], op_id)
  read_record()
  if state and token ~= own_token then
    return 'not_owner'
  elseif not state and has_ended() then
    return 'ok'
  end
  local settled = response == '' and UNKNOWN or DONE
  if state == DONE or state == settled then
    -- Write all the same, so that a WAIT on this connection covers the first write.
    redis.call('PEXPIRE', record, math.max(redis.call('PTTL', record), 1))
    return 'ok'
  end

  redis.call('ZREM', open, id)
  if settled == DONE or lease_ends ~= '0' then
    emit(drafts[1])
  end
  if not state then
    redis.call('HSET', record, 't', own_token, 'o', operation)
  end
  if settled == UNKNOWN then
    redis.call('HSET', record, 's', UNKNOWN, 'l', micros, 'o', operation) -- which tells of its charge
    keep_unknown(ttl)
    return 'ok', next
  end
  redis.call('HSET', record, 's', DONE, 'l', micros, 'r', response)
  if keeps_expiry == 0 or unknown or not state then
    redis.call('PEXPIRE', record, common(ttl))
  end
  return 'ok', next
end

return each_step(function(key, arg, last_key, last_arg)
  local packed, word = ARGV[arg], 'ok'
  local from = use_life(key, packed, 3)
  key = key + 1
  local has_claim, has_charge = string.byte(packed, 1, 2)
  read_outbox(last_key, last_arg)
  if has_claim == 1 then
    word, from = settle(key, packed, from, ARGV[arg + 1])
    key = key + 2
  end
  if from and has_charge == 1 then
    charge(KEYS[key], KEYS[key + 3], KEYS[key + 4], string.sub(packed, use_hold(key + 1, packed, from)))
  end
  return word
end)
