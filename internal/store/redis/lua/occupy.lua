-- Gives a request a slot, or renews the one that it has.
--
-- KEYS:  the slots: the tokens of the running requests, by the end of their leases. A token is
--        followed by a colon and its lease in ms, unless an earlier release has written it
-- ARGV:  the token; the lease in ms; how many can run at once, or 0 to take no notice of that
-- Reply: 1, or 0 if there is no room

local slots = KEYS[1]
local token, lease, capacity = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local TOKEN_LENGTH = 12

--- Cuts the leases that end after a time to their own length, as is needed once the clock has stepped back.
---@param key string
---@param after number
local function cut_leases(key, after)
  for _, slot in ipairs(redis.call('ZRANGEBYSCORE', key, '(' .. digits(after), '+inf')) do
    local length = #slot > TOKEN_LENGTH and string.match(slot, ':(%d+)$')
    if length then
      redis.call('ZADD', key, 'LT', digits(now + length), slot)
    end
  end
end

local is_full = capacity > 0 and redis.call('ZCOUNT', slots, '(' .. digits(now), '+inf') >= capacity
if is_full then
  local has_slot = tonumber(redis.call('ZSCORE', slots, token) or 0) > now
  if not has_slot then
    cut_leases(slots, now + lease)
    return 0
  end
end

redis.call('ZADD', slots, digits(now + lease), token)
redis.call('ZREMRANGEBYSCORE', slots, 0, digits(now))
if redis.call('PTTL', slots) < lease then
  redis.call('PEXPIRE', slots, digits(2 * lease))
end
return 1
