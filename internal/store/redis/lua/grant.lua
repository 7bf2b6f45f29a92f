-- Adds credits, once for each ID: the twin of Book.Grant in the ledger package.
--
-- KEYS:  the ledger; the shard's tombstones; its last grants; its list of ledgers; then see outbox.lua and audit.lua
-- ARGV:  the account; its generation; the grant's ID, amount and note; when it expires in ms, or 0; the ID of the
--        grant that it corrects, or ''; the offset that its event allows for; the cap on a balance, and on lots; a
--        list of its alerts; the account's name among the last grants, and something new to write there; then see
--        outbox.lua and audit.lua, with the grant's event
-- Reply: 'ok', 'over_cap', 'too_many_lots' or 'erased'. If the offset is another: 'offset', a space and that one.
--        If the ID has been used: 'ok', the earlier grant's amount and its note, with spaces between them

local hash, tombstones, last_grants, list = unpack(KEYS, 1, 4)
local account, generation, id, written_amount, note, expires_at, corrects = unpack(ARGV, 1, 7)
local expected_offset, cap, max_lots, alerts, last_grant, stamp = unpack(ARGV, 8, 13)
local outbox = read_outbox(#KEYS, #ARGV)

--- Returns the lots with one more, and without those that have been spent.
---@param lots Lot[]
---@param added Lot
---@return Lot[]
local function with_lot(lots, added)
  local kept, place = {}, 1
  for _, lot in ipairs(lots) do
    local is_spent = lot.remaining == 0 and not redis.call('HGET', hash, 'x' .. lot.grant)
    if not is_spent and lot.grant ~= added.grant then
      kept[#kept + 1] = lot
      place = lot.expires_at <= added.expires_at and #kept + 1 or place
    end
  end
  table.insert(kept, place, added)
  return kept
end

--- Returns the parts of the grant's amount: the twin of Book.divide.
---@param amount number
---@return number of_lot
---@return number offset
---@return number lasting
local function divide(amount)
  if corrects == '' then
    return expires_at == '0' and 0 or amount, 0, 0
  end
  local remaining, of_holds, expired, offsets, taken = unpack(
    redis.call('HMGET', hash, 'e' .. corrects, 'f' .. corrects, 'x' .. corrects, 'o' .. corrects, 'd' .. corrects))
  if amount < 0 then
    local offset = max(amount, (offsets or 0) - (expired or 0))
    local of_lot = max(amount - offset, (of_holds or 0) - (remaining or 0))
    return of_lot, offset, amount - offset - of_lot
  end
  local lasting = min(amount, taken or 0)
  if expires_at == '0' then
    return 0, 0, lasting
  elseif tonumber(expires_at) <= now then
    return 0, amount - lasting, lasting
  end
  return amount - lasting, 0, lasting
end

if was_erased(tombstones, generation) then
  return 'erased'
end
local earlier, earlier_note, packed, held = unpack(redis.call('HMGET', hash, 'g' .. id, 'n' .. id, 'lots', 'held'))
if earlier then
  begin_ledger(hash, list, account) -- a repeat writes too, so that a WAIT covers the first write
  return 'ok ' .. earlier .. ' ' .. (earlier_note or '')
end

local lots, credits = expire_lots(hash, packed)
local of_lot, offset, lasting = divide(tonumber(written_amount))
if offset ~= tonumber(expected_offset) then
  return 'offset ' .. digits(offset)
end
local amount = written_amount - offset
local balance = credits + amount + (held or 0)
if balance > tonumber(cap) or credits + amount < -cap then
  return 'over_cap'
end

local own = { grant = corrects ~= '' and corrects or id, expires_at = tonumber(expires_at) }
local changes = {
  credits = amount, ['e' .. own.grant] = of_lot,
  ['o' .. id] = offset, ['o' .. corrects] = -offset,
  ['d' .. id] = lasting, ['d' .. corrects] = -lasting,
}
if corrects == '' then
  draw(lots, -amount, changes, 'e', -1)
end
if of_lot > 0 then
  lots = with_lot(lots, own)
  if #lots > tonumber(max_lots) then
    return 'too_many_lots'
  end
end

begin_ledger(hash, list, account)
if of_lot > 0 then
  write_lots(hash, lots)
end
write_book(hash, { sums = {}, changes = changes }, { 'g' .. id, written_amount, 'n' .. id, note })
redis.call('HSET', last_grants, last_grant, stamp)
audit()
emit(outbox, outbox.drafts[1])
emit_crossings(outbox, outbox.drafts[1], read_lists(alerts, 1), { -amount }, { balance })
return 'ok'
