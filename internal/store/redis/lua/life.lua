-- Library: whether an account has been erased since a request read it. See the erasure package.

local tombstones, mark, life

--- Turns to a life, as packGeneration in erase.go wrote it.
---@param key integer that of the shard's tombstones
---@param packed string
---@param from integer
---@return integer next where the life ends
local function use_life(key, packed, from)
  tombstones = KEYS[key]
  mark, life, from = struct.unpack('>sd', packed, from)
  return from
end

---@return boolean
local function has_ended()
  local tombstone = mark ~= '' and redis.call('HGET', tombstones, mark)
  return tombstone and tonumber(string.match(tombstone, '%d+')) > life
end

