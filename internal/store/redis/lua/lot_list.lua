-- Library: changing the list of an account's lots. It needs lots.lua.

---@param hash string
---@param lots Lot[]
local function write_lots(hash, lots)
  local packed = {}
  for i, lot in ipairs(lots) do
    packed[i] = struct.pack('>ds', lot.expires_at, lot.grant)
  end
  redis.call('HDEL', hash, 'lots')
  if #packed > 0 then
    redis.call('HSET', hash, 'lots', table.concat(packed))
  end
end

