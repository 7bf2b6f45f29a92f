-- Adds credits, once for each ID.
--
-- KEYS:  the ledger; the shard's tombstones; its last grants; its list of ledgers; then see outbox.lua and audit.lua
-- ARGV:  the account; its generation; the grant's ID, amount and note; the cap on a balance; a list of its
--        alerts; the account's name among the last grants, and something new to write there; then see
--        outbox.lua and audit.lua, with the grant's event
-- Reply: 'ok', 'differs', 'over_cap' or 'erased'

local hash, tombstones, last_grants, list = unpack(KEYS, 1, 4)
local account, generation, id, amount, note, cap, alerts, last_grant, stamp = unpack(ARGV, 1, 9)
local outbox = read_outbox(#KEYS, #ARGV)

if was_erased(tombstones, generation) then
  return 'erased'
end
local earlier, credits, held = unpack(redis.call('HMGET', hash, 'g' .. id, 'credits', 'held'))
if earlier and earlier ~= amount then
  return 'differs'
end
local spendable = (credits or 0) + amount
local balance = spendable + (held or 0)
if not earlier and (balance > tonumber(cap) or spendable < -cap) then
  return 'over_cap'
end
-- A repeat writes too, so that a WAIT covers the first write.
begin_ledger(hash, list, account)
if not earlier then
  redis.call('HSET', hash, 'g' .. id, amount, 'n' .. id, note)
  redis.call('HINCRBY', hash, 'credits', amount)
  redis.call('HSET', last_grants, last_grant, stamp)
  audit()
  emit(outbox, outbox.drafts[1])
  emit_crossings(outbox, outbox.drafts[1], read_lists(alerts, 1), { -amount }, { balance })
end
return 'ok'
