-- Takes what requests need before they are sent: for each, an admission, a claim and a hold,
-- or some of those. Each is taken only if the one before it has been.
--
-- KEYS:  see steps.lua, with a receipt. A step has a log for each limit; with a claim or a hold,
--        its shard's tombstones; with a claim, the keys
--        of its record and the one that voids it; with a hold, those of its ledger, and if it
--        is capped, that of its keys' usage
-- ARGV:  see steps.lua, with the receipt's life in ms. A step has what beginCall in begin.go packs
-- Reply: for each step a word, a space and big-endian doubles. The word is 'ok' for a claim, 'absent'
--        for one that only reads, 'void' for one that arrives after its own release, 'erased' for
--        a claim or a hold whose account has been, or else 'none'.
--        With a spend, the doubles are how many are admitted, the time, and the states of spend.lua;
--        with a hold, then 1 if it is held or else 0, and what was left before it of the quota, the credits,
--        the key's quota and the spend limit.
--        If another attempt has the record, the reply is a list: that text, and what describe gives.

--- Claims an operation, unless another attempt has it.
---@param key integer where its keys start
---@param packed string
---@param from integer
---@return string|string[] word
---@return integer? next where the claim ends
local function claim(key, packed, from)
  local op_id, own_token, replaces, only_read, lease, ttl, operation, next = struct.unpack(CLAIM, packed, from)
  local void = KEYS[key + 2]
  use_record(KEYS[key], KEYS[key + 1], op_id)
  -- A key counts as often as it is named, so one command tells of the set and of the others.
  local gone = tombstones
  local count = redis.call('EXISTS', open, record, record, void, void, gone, gone, gone, gone, gone, gone)
  local known = count % 6 > 1
  if known then
    read_record()
  end
  if state and not (state == RUNNING and token == own_token) and not (unknown and token == replaces) then
    return describe()
  elseif only_read == 1 then
    return 'absent '
  elseif known and redis.call('EXISTS', void) == 1 then
    return 'void '
  elseif count >= 6 and has_ended() then
    return 'erased '
  end
  redis.call('HSET', record, 's', RUNNING, 't', own_token, 'l', common(now + lease), 'n', common(lease), 'o', operation)
  keep_open(lease, lease + ttl, count % 2 == 0)
  return 'ok ', next
end

--- Reads the funds, once lapsed holds and an earlier run of this one are refunded.
---@param lapsed string
---@return number day_taken, number month_taken, number credits, number held, boolean is_new
local function read_funds(lapsed)
  local entry, day_taken, month_taken, month_charged, credits, held, owner, leased_at =
    unpack(redis.call('HMGET', ledger, 'h' .. hold_token, short .. 't', long .. 't', long .. 'q', 'credits', 'held', 'account', 'leased'))
  rewind_holds(leased_at)
  if entry then
    undo(hold_token)
  end
  local any_held = key_quota >= 0 or spend_limit >= 0 or (held or '0') ~= '0' or (month_taken or '0') ~= (month_charged or '0')
  if lapsed and (any_held and reap(lapsed) or entry) then
    return read_funds(false)
  end
  return tonumber(day_taken or 0), tonumber(month_taken or 0), tonumber(credits or 0), tonumber(held or 0), not owner
end

--- Returns what is left of the key's quota.
---@param counts string
---@return number
local function key_quota_left(counts)
  local fields = {}
  for i = 1, key_daily == 1 and 1 or 31 do
    local its_day = key_daily == 1 and day or string.format('%s%02d', month, i)
    fields[2 * i - 1], fields[2 * i] = its_day .. 'u' .. first_key, its_day .. 'r' .. first_key
  end
  local left = key_quota - (redis.call('HGET', ledger, 'k' .. first_key) or 0)
  for _, spent in ipairs(redis.call('HMGET', counts, unpack(fields))) do
    left = left - (spent or 0)
  end
  return math.max(left, 0)
end

--- Returns what is left of the spend limit.
---@return number
local function spend_limit_left()
  local spent, held = unpack(redis.call('HMGET', ledger, (daily and short or long) .. 'p', 'k'))
  return math.max(spend_limit - (spent or 0) - (held or 0), 0)
end

--- Sets the hold's cost aside, if the funds cover it.
---@param lapsed string
---@param counts string
---@param lease number
---@return string? numbers unless the account has been erased
local function set_aside(lapsed, counts, lease)
  local day_taken, month_taken, credits, held, is_new = read_funds(lapsed)
  if is_new and has_ended() then
    return nil
  end
  local quota_left = math.max(quota - (daily and day_taken or month_taken), 0)
  local capped, least = key_quota >= 0, math.max(cost, 1)
  local key_left = capped and key_quota_left(counts) or 0
  local limited = spend_limit >= 0
  local limit_left = limited and spend_limit_left() or 0
  if capped and key_left < least or not free and (limited or not postpaid) and quota_left + math.max(credits, 0) + limit_left < least then
    return struct.pack('>ddddd', 0, quota_left, credits, key_left, limit_left)
  end

  local from_quota, from_credits = split(quota_left, credits)
  -- A hold that takes nothing is not kept, but writes all the same, to be refused at maxmemory.
  -- The first in a month may be the ledger's first write, where one with credits has had a grant.
  if from_quota + from_credits == 0 or from_quota > 0 and month_taken == 0 then
    redis.call('HSET', ledger, 'account', account)
  end
  if from_quota + from_credits > 0 or (capped or limited) and cost > 0 then
    local field, entry = 'h' .. hold_token, struct.pack(OPEN_HOLD, from_quota, from_credits, short)
    redis.call('ZADD', holds, common(now + lease), hold_token)
    if capped or limited then
      local of_key, of_limit = capped and cost or 0, limited and cost - from_quota - from_credits or 0
      entry = entry .. struct.pack('>d', of_key) .. first_key .. (limited and '\0' .. struct.pack('>d', of_limit) or '')
      redis.call('HSET', ledger, field, entry, 'leased', common(now))
      add('k' .. first_key, of_key)
      add('k', of_limit)
    end
    if from_quota > 0 then
      redis.call('HSET', ledger, field, entry, 'leased', common(now),
        short .. 't', digits(day_taken + from_quota), long .. 't', digits(month_taken + from_quota))
    end
    if from_credits > 0 then
      redis.call('HSET', ledger, field, entry, 'leased', common(now),
        'credits', digits(credits - from_credits), 'held', digits(held + from_credits))
    end
  end
  return struct.pack('>ddddd', 1, quota_left, credits, key_left, limit_left)
end

-- A claim or a hold knows a second run by its token. For admissions, the receipt holds the
-- decisions of the first, by the places of their logs.
local receipt, earlier, decisions, spent = KEYS[#KEYS], nil, {}, false

--- Returns the decision of a spend, and whether it admits the request.
---@param key integer
---@param packed string
---@param limits integer
---@param requests integer
---@return string, boolean
local function decide(key, packed, limits, requests)
  if earlier == nil then
    earlier = redis.call('GET', receipt)
    decisions = earlier and cmsgpack.unpack(earlier) or decisions
  end
  local decision = decisions[key]
  if decision then
    return decision, struct.unpack('>d', decision) > 0
  end
  local asked = struct.unpack('>d', packed, 4)
  local admitted, states = spend(key, packed, 12, limits, asked, requests, requests)
  decision = struct.pack('>dd', admitted, now_micros) .. states
  decisions[key], spent = decision, spent or admitted * asked > 0
  return decision, admitted > 0
end

local replies = each_step(function(key, arg, _, _, requests)
  local packed, word, decision, admitted = ARGV[arg], 'none ', '', true
  local limits, has_claim, has_hold = string.byte(packed, 1, 3)
  local from = 12 + 16 * limits
  if limits > 0 then
    decision, admitted = decide(key, packed, limits, requests)
    key = key + limits
  end
  if has_claim + has_hold > 0 then
    from, key = use_life(key, packed, from), key + 1
  end
  if admitted and has_claim == 1 then
    word, from = claim(key, packed, from)
    key = key + 3
  end
  if type(word) == 'table' then
    return { 'none ' .. decision, unpack(word) }
  elseif admitted and from and has_hold == 1 then
    local numbers = set_aside(KEYS[key + 2], KEYS[key + 3], struct.unpack('>d', packed, use_hold(key, packed, from)))
    return numbers and word .. decision .. numbers or 'erased ' .. decision
  end
  return word .. decision
end)

if spent then
  redis.call('SET', receipt, cmsgpack.pack(decisions), 'PX', ARGV[#ARGV])
end
return replies
