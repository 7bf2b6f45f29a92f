-- Adds credits, once for each ID.
--
-- KEYS:  the ledger; the shard's tombstones; its last grants; then see outbox.lua and audit.lua
-- ARGV:  the account; the grant's ID; its amount; the cap on a balance; its note; the account's life; its
--        name among the last grants, and something new to write there; the threshold of low credits; then see those, with its event
-- Reply: 'ok', 'differs', 'over_cap' or 'erased'

read_outbox(#KEYS, #ARGV)
use_life(2, ARGV[6], 1)
if has_ended() then
  return 'erased'
end
local ledger = KEYS[1]
local field, amount, cap = 'g' .. ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local earlier, credits, held = unpack(redis.call('HMGET', ledger, field, 'credits', 'held'))
if earlier and earlier ~= ARGV[3] then
  return 'differs'
end
if not earlier and ((credits or 0) + (held or 0) + amount > cap or (credits or 0) + amount < -cap) then
  return 'over_cap'
end
redis.call('HSET', ledger, 'account', ARGV[1], field, ARGV[3])
if not earlier then
  redis.call('HSET', ledger, 'n' .. ARGV[2], ARGV[5])
  redis.call('HINCRBY', ledger, 'credits', ARGV[3])
  redis.call('HSET', KEYS[3], ARGV[7], ARGV[8])
  audit()
  emit(drafts[1])
  if ARGV[9] ~= '0' then
    emit_low(drafts[1], 'credits.low', tonumber(ARGV[9]), -amount, (credits or 0) + (held or 0) + amount)
  end
end
return 'ok'
