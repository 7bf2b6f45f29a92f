-- Sets a cost aside, if the funds cover it.
--
-- KEYS:  see ledger.lua
-- ARGV:  the hold; its lease in ms
-- Reply: 1 if it is held or else 0; the quota and the credits left before it

local hold = read_hold(1)
reap()
undo(hold.token) -- in case this is the second run
local quota, credits = funds(hold)
if not hold.free and not hold.postpaid and quota + math.max(credits, 0) < math.max(hold.cost, 1) then
  return { 0, quota, credits }
end

redis.call('ZADD', holds, now + ARGV[9], hold.token)
local from_quota, from_credits = 0, 0
if not hold.free then
  from_quota, from_credits = take(hold, quota, credits)
  add('held', from_credits)
end
redis.call('HSET', ledger, 'account', hold.account, 'h' .. hold.token, struct.pack(OPEN_HOLD, from_quota, from_credits, hold.day))
return { 1, quota, credits }
