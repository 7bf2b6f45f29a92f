-- Library: whether an account has been erased since a request read it. See the erasure package.

---@class Generation as writeGeneration in erase.go writes it
---@field tombstone string the name of the account's tombstone, or '' for an account that is never erased
---@field at number the time in the tombstone when the account was read

---@param tombstones string the key of the shard's tombstones
---@param generation Generation
---@return boolean
local function was_erased(tombstones, generation)
  if generation.tombstone == '' then
    return false
  end
  local tombstone = redis.call('HGET', tombstones, generation.tombstone)
  return tombstone and tonumber(string.match(tombstone, '%d+')) > generation.at
end

