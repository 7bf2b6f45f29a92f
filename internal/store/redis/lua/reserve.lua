-- Takes what requests need before they are sent: for each, an admission, a claim and a hold,
-- or some of those. Each is taken only if the one before it has been.
--
-- KEYS:  see steps.lua, with a receipt. A step has a log for each limit; with a claim or a hold, its
--        shard's tombstones; with a claim, the keys of its record and the key that voids it; with a hold,
--        the keys that hold.lua names
-- ARGV:  see steps.lua, with the receipt's life in ms. A step has a byte for its number of limits, with its
--        spend after that. With a claim or a hold, it then has: the account's generation; the claim, whose flag
--        says that it only reads, or ''; and with a hold, the arguments that hold.lua names
-- Reply: for each step a word, a space and big-endian doubles. The word is 'ok' for a claim, 'absent'
--        for a claim that only reads, 'void' for a claim that arrives after its own release, 'erased' for
--        a claim or a hold whose account has been erased, or else 'none'.
--        With a spend, the doubles are how many are admitted, the time, and the states of spend.lua;
--        with a hold, then those that set_aside in hold.lua returns.
--        If another attempt has the record, the reply is a list: that text, and what describe gives.

--- Reports, with one command or two, that there is no record, no void key and no tombstone, as is usual.
---@param record Record
---@param void string
---@param tombstones string
---@return boolean
---@return number open_life the PTTL of the record's sorted set
local function is_untouched(record, void, tombstones)
  local NO_KEY = -2
  local present = redis.call('EXISTS', record.key, void, tombstones, record.open)
  if present == 0 then
    return true, NO_KEY
  end
  local open_life = redis.call('PTTL', record.open)
  return present == 1 and open_life ~= NO_KEY, open_life
end

--- Claims an operation, unless another attempt has it.
---@param key integer where the claim's keys start
---@param claim Claim
---@param tombstones string
---@param generation string
---@return string word
---@return string[]? holder
local function make_claim(key, claim, tombstones, generation)
  local only_reads, void = claim.flag, KEYS[key + 2]
  local record = record_at(key, claim.id)
  local untouched, open_life = is_untouched(record, void, tombstones)
  if not untouched then
    record = read_record(key, claim.id)
  end
  local is_repeat = record.state == RUNNING and record.token == claim.token
  local takes_over = record.unknown and record.token == claim.replaces
  if record.state and not is_repeat and not takes_over then
    return 'none', describe(record)
  elseif only_reads then
    return 'absent'
  elseif not untouched and redis.call('EXISTS', void) == 1 then
    return 'void'
  elseif not untouched and was_erased(tombstones, generation) then
    return 'erased'
  end
  redis.call('HSET', record.key, 's', RUNNING, 't', claim.token, 'o', claim.operation,
    'l', cached_digits(now + claim.lease), 'n', cached_digits(claim.lease))
  keep_open(record, claim.lease, claim.lease + claim.ttl, open_life)
  return 'ok'
end

-- A claim or a hold knows a second run by its token. For admissions, the script's receipt holds the
-- decisions of the first run, by the places of their logs.
---@class Receipt
---@field key string
---@field decisions table<integer, string>? nil until the receipt has been read
---@field spent boolean? whether this run has spent anything

--- Returns the decision of a spend, and whether it admits the request.
---@param receipt Receipt
---@param key integer where the spend's logs start
---@param packed string
---@param requests integer
---@return string, boolean
local function decide(receipt, key, packed, requests)
  if not receipt.decisions then
    local earlier = redis.call('GET', receipt.key)
    receipt.decisions = earlier and cmsgpack.unpack(earlier) or {}
  end
  local decision = receipt.decisions[key]
  if decision then
    return decision, struct.unpack('>d', decision) > 0
  end
  local limits, cost, from = struct.unpack('>Bd', packed)
  local admitted, states = spend(key, packed, from, limits, cost, requests, requests)
  decision = struct.pack('>dd', admitted, now_micros) .. states
  receipt.decisions[key] = decision
  receipt.spent = receipt.spent or admitted * cost > 0
  return decision, admitted > 0
end

--- Makes a request's claim and then its hold, and returns the step's reply.
---@param key integer where their keys start
---@param arg integer where their arguments start
---@param has_hold boolean
---@param decision string
---@return string|string[]
local function claim_and_hold(key, arg, has_hold, decision)
  local tombstones, generation, claim = KEYS[key], ARGV[arg], ARGV[arg + 1]
  local word = 'none'
  key = key + 1
  if claim ~= '' then
    local holder
    word, holder = make_claim(key, read_claim(claim), tombstones, generation)
    if holder then
      return { 'none ' .. decision, unpack(holder) }
    elseif word ~= 'ok' then
      return word .. ' ' .. decision
    end
    key = key + 3
  end
  local funds = ''
  if has_hold then
    funds = set_aside(key, arg + 2, tombstones, generation)
  end
  if not funds then
    return 'erased ' .. decision
  end
  return word .. ' ' .. decision .. funds
end

local receipt = { key = KEYS[#KEYS] }
local replies = each_step(function(key, arg, _, last_arg, requests)
  local limits = string.byte(ARGV[arg])
  local decision, admitted = '', true
  if limits > 0 then
    decision, admitted = decide(receipt, key, ARGV[arg], requests)
  end
  if admitted and last_arg > arg then
    return claim_and_hold(key + limits, arg + 1, last_arg > arg + 2, decision)
  end
  return 'none ' .. decision
end)

if receipt.spent then
  redis.call('SET', receipt.key, cmsgpack.pack(receipt.decisions), 'PX', ARGV[#ARGV])
end
return replies
