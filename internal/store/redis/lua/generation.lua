-- Library: whether an account has been erased since a request read it. See the erasure package.

---@param tombstones string the key of the shard's tombstones
---@param generation string a big-endian double, which is the time that the account's tombstone had when the account
---       was read, and then the tombstone's name. With no name, the account is never erased
---@return boolean
local function was_erased(tombstones, generation)
  local name = string.sub(generation, 9)
  local tombstone = name ~= '' and redis.call('HGET', tombstones, name)
  return tombstone and tonumber(string.match(tombstone, '%d+')) > struct.unpack('>d', generation)
end

