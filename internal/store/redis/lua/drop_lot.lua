-- Forgets the lot of a grant that has nothing left, and tells of what has expired of it.
--
-- KEYS:  the ledger; then see outbox.lua
-- ARGV:  the grant's ID; how much has expired; a list of its alerts; then see outbox.lua, with the event
-- Reply: 'ok', or 'absent' if there is no such lot

local hash, grant, expired, alerts = KEYS[1], ARGV[1], tonumber(ARGV[2]), ARGV[3]
local outbox = read_outbox(#KEYS, #ARGV)

local packed, held = unpack(redis.call('HMGET', hash, 'lots', 'held'))
local lots, credits = expire_lots(hash, packed)
for i, lot in ipairs(lots) do
  if lot.grant == grant and lot.remaining == 0 then
    table.remove(lots, i)
    write_lots(hash, lots)
    if expired > 0 then
      emit(outbox, outbox.drafts[1])
      emit_crossings(outbox, outbox.drafts[1], read_lists(alerts, 1), { expired }, { credits + (held or 0) })
    end
    return 'ok'
  end
end
return 'absent'
