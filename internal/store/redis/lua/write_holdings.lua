-- Adds to what owners hold, or replaces that. See holdings.go.
--
-- KEYS:  the holdings; the order of their changes; the node's last serial number
-- ARGV:  this write's serial number; the node's time in ms; a new epoch; 1 to begin that epoch even if
--        there is one; then for each owner its digest, 1 to replace or 0 to add, and its holding
-- Reply: 'ok'

local holdings, changes, now = KEYS[1], KEYS[2], tonumber(ARGV[2])
if tonumber(redis.call('GET', KEYS[3]) or 0) >= tonumber(ARGV[1]) then
  return 'ok'
end
redis.call('DEL', KEYS[3]) -- so that the next write is let past maxmemory: see settle.lua
redis.call('SET', KEYS[3], ARGV[1], 'EX', 180)

local latest = now

--- Returns the sum of two holdings, as packHolding writes them, or nil if all of it has expired.
---@param given string
---@param stored string|false
---@return string?
local function sum(given, stored)
  local name, first = struct.unpack('>I2c0', given)
  local bytes_by_expiry, parts = {}, {}
  for _, holding in ipairs({ given, stored or '' }) do
    for at = first, #holding, 16 do
      local expires, bytes = struct.unpack('>dd', holding, at)
      if expires > now then
        bytes_by_expiry[expires] = (bytes_by_expiry[expires] or 0) + bytes
      end
    end
  end
  for expires, bytes in pairs(bytes_by_expiry) do
    latest = math.max(latest, expires)
    parts[#parts + 1] = struct.pack('>dd', expires, bytes)
  end
  return #parts > 0 and struct.pack('>I2c0', #name, name) .. table.concat(parts) or nil
end

local names = { 'epoch', 'last' }
for arg = 5, #ARGV, 3 do
  names[#names + 1] = ARGV[arg]
end
local stored = redis.call('HMGET', holdings, unpack(names))
local epoch, last = stored[1] or ARGV[3], tonumber(stored[2] or 0)
local written, ranked, gone = {}, {}, {}
for i = 3, #names do
  local digest, replaces, given = unpack(ARGV, 3 * i - 4, 3 * i - 2)
  local holding = sum(given, replaces == '0' and stored[i])
  if holding then
    last = last + 1
    written[#written + 1], written[#written + 2] = digest, holding
    ranked[#ranked + 1], ranked[#ranked + 2] = last, digest
  elseif stored[i] then
    gone[#gone + 1] = digest
  end
end

if #gone > 0 then
  redis.call('HDEL', holdings, unpack(gone))
  redis.call('ZREM', changes, unpack(gone))
  epoch = ARGV[4] == '1' and ARGV[3] or epoch
end
if #ranked > 0 then
  redis.call('ZADD', changes, unpack(ranked))
end
redis.call('HSET', holdings, 'epoch', epoch, 'last', last, unpack(written))
-- Both outlast the last record by a day, since a count that has gone calls for a recount.
local life = string.format('%.0f', math.max(redis.call('PTTL', holdings), latest - now + 86400000))
redis.call('PEXPIRE', holdings, life)
redis.call('PEXPIRE', changes, life)
return 'ok'
