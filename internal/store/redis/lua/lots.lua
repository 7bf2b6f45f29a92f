-- Library: credits that expire, the twin of lot.go in the ledger package. It needs ledger.lua.
--
-- A ledger's field 'lots' has, for each lot in order, a big-endian double for when it expires in ms, its grant's
-- ID and a NUL. The sums of a grant are named by a letter and its ID: 'e' for what remains of it, 'f' for what is
-- held of that, 'x' for what has expired, and 'd' for what was taken back once it had been spent or held.

---@class Lot
---@field grant string
---@field expires_at number
---@field remaining number
---@field unheld number

--- Takes an amount from some lots, as far as they have it unheld, and adds each one's part to one of its sums.
---@param lots Lot[]
---@param amount number
---@param changes table<string, number>
---@param letter string names the sum
---@param sign number
local function draw(lots, amount, changes, letter, sign)
  for _, lot in ipairs(lots) do
    local part, name = min(amount, lot.unheld), letter .. lot.grant
    if part > 0 then
      changes[name] = (changes[name] or 0) + sign * part
      lot.unheld, amount = lot.unheld - part, amount - part
    end
  end
end

--- Reads an account's lots, once they have paid any debt, and those that are due have expired.
---@param hash string
---@param packed string|false the field
---@return Lot[]
---@return number credits
local function expire_lots(hash, packed)
  local lots, names, at = {}, { 'credits', 'held' }, 1
  while packed and at <= #packed do
    local lot = {}
    lot.expires_at, lot.grant, at = struct.unpack('>ds', packed, at)
    lots[#lots + 1] = lot
    local i = 3 * #lots
    names[i], names[i + 1], names[i + 2] = 'e' .. lot.grant, 'f' .. lot.grant, 'd' .. lot.grant
  end
  local values = redis.call('HMGET', hash, unpack(names))
  local credits, changes = tonumber(values[1] or 0), {}
  local excess = -max(credits + (values[2] or 0), 0)
  for i, lot in ipairs(lots) do
    lot.remaining = tonumber(values[3 * i] or 0)
    lot.unheld = lot.remaining - (values[3 * i + 1] or 0)
    local taken_back = tonumber(values[3 * i + 2] or 0)
    excess = excess + max(lot.remaining - taken_back, 0)
    if taken_back > 0 then
      draw({ lot }, taken_back, changes, 'e', -1)
      changes['d' .. lot.grant] = changes['e' .. lot.grant]
    end
  end
  draw(lots, excess, changes, 'e', -1)
  for _, lot in ipairs(lots) do
    if lot.expires_at <= now and lot.unheld > 0 then
      changes['x' .. lot.grant], changes.credits = lot.unheld, (changes.credits or 0) - lot.unheld
      draw({ lot }, lot.unheld, changes, 'e', -1)
    end
    lot.remaining = lot.remaining + (changes['e' .. lot.grant] or 0)
  end
  if next(changes) then
    redis.call('HDEL', hash, '') -- no field, but what follows a deletion is let past maxmemory
    write_book(hash, { sums = {}, changes = changes }, {})
  end
  return lots, credits + (changes.credits or 0)
end

