-- Adds credits, once for each ID.
--
-- KEYS:  the ledger; the shard's tombstones; its last grants; then see outbox.lua and audit.lua
-- ARGV:  a Grant in MessagePack; then see outbox.lua and audit.lua, with the grant's event
-- Reply: 'ok', 'differs', 'over_cap' or 'erased'

---@class Grant
---@field account string
---@field generation Generation
---@field id string
---@field amount number
---@field note string
---@field most number the cap on a balance
---@field alerts Alert[]
---@field last_grant string the account's name among the last grants
---@field stamp string something new to write under that name

local hash, tombstones, last_grants = KEYS[1], KEYS[2], KEYS[3]
local grant = cmsgpack.unpack(ARGV[1])
local outbox = read_outbox(#KEYS, #ARGV)

if was_erased(tombstones, grant.generation) then
  return 'erased'
end
local amount = digits(grant.amount)
local earlier, credits, held = unpack(redis.call('HMGET', hash, 'g' .. grant.id, 'credits', 'held'))
if earlier and earlier ~= amount then
  return 'differs'
end
local spendable = (credits or 0) + grant.amount
local balance = spendable + (held or 0)
if not earlier and (balance > grant.most or spendable < -grant.most) then
  return 'over_cap'
end
-- A repeat writes too, so that a WAIT covers the first write.
redis.call('HSET', hash, 'account', grant.account, 'g' .. grant.id, amount)
if not earlier then
  redis.call('HSET', hash, 'n' .. grant.id, grant.note)
  redis.call('HINCRBY', hash, 'credits', amount)
  redis.call('HSET', last_grants, grant.last_grant, grant.stamp)
  audit()
  emit(outbox, outbox.drafts[1])
  emit_crossings(outbox, outbox.drafts[1], grant.alerts, -grant.amount, balance)
end
return 'ok'
