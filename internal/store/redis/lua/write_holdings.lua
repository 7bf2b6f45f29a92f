-- Adds to what owners hold, or replaces that. See holdings.go.
--
-- KEYS:  the holdings; the order of their changes; the node's last serial number
-- ARGV:  this write's serial number; the node's time in ms; a new epoch; 1 to begin that epoch if an
--        owner is left with nothing; then for each owner its digest, 1 to replace or 0 to add, and its holding
-- Reply: 'ok'

local holdings, changes, last_serial = unpack(KEYS, 1, 3)
local serial, now, new_epoch, announces_loss = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4] == '1'
local DAY = 86400000

--- Returns the sum of two holdings, as packHolding writes them, without the parts that have expired.
---@param given string
---@param stored string
---@param at number the present time
---@return string? holding nil if all of it has expired
---@return number expires when its last part does
local function sum(given, stored, at)
  local owner, first_part = struct.unpack('>I2c0', given)
  local bytes_by_expiry = {}
  for _, holding in ipairs({ given, stored }) do
    for position = first_part, #holding, 16 do
      local expires, bytes = struct.unpack('>dd', holding, position)
      if expires > at then
        bytes_by_expiry[expires] = (bytes_by_expiry[expires] or 0) + bytes
      end
    end
  end
  local parts, last_expiry = {}, at
  for expires, bytes in pairs(bytes_by_expiry) do
    last_expiry = math.max(last_expiry, expires)
    table.insert(parts, struct.pack('>dd', expires, bytes))
  end
  if #parts == 0 then
    return nil, last_expiry
  end
  return struct.pack('>I2c0', #owner, owner) .. table.concat(parts), last_expiry
end

local has_run_before = tonumber(redis.call('GET', last_serial) or 0) >= tonumber(serial)
if has_run_before then
  return 'ok'
end
redis.call('DEL', last_serial) -- so that the next write is let past maxmemory: see settle.lua
redis.call('SET', last_serial, serial, 'EX', 180)

local owners, digests = {}, {}
for arg = 5, #ARGV, 3 do
  table.insert(owners, { digest = ARGV[arg], replaces = ARGV[arg + 1] == '1', given = ARGV[arg + 2] })
  table.insert(digests, ARGV[arg])
end
local stored = redis.call('HMGET', holdings, 'epoch', 'last', unpack(digests))
local epoch, last = stored[1] or new_epoch, tonumber(stored[2] or 0)

local written, ranked, gone, last_expiry = {}, {}, {}, now
for i, owner in ipairs(owners) do
  local old = stored[2 + i]
  local added_to = ''
  if old and not owner.replaces then
    added_to = old
  end
  local holding, expires = sum(owner.given, added_to, now)
  last_expiry = math.max(last_expiry, expires)
  if holding then
    last = last + 1
    table.insert(written, owner.digest)
    table.insert(written, holding)
    table.insert(ranked, last)
    table.insert(ranked, owner.digest)
  elseif old then
    table.insert(gone, owner.digest)
  end
end

if #gone > 0 then
  redis.call('HDEL', holdings, unpack(gone))
  redis.call('ZREM', changes, unpack(gone))
  if announces_loss then
    epoch = new_epoch
  end
end
if #ranked > 0 then
  redis.call('ZADD', changes, unpack(ranked))
end
redis.call('HSET', holdings, 'epoch', epoch, 'last', last, unpack(written))
-- Both keys outlast the last record by a day, since a count that has gone calls for a recount.
local life = string.format('%.0f', math.max(redis.call('PTTL', holdings), last_expiry - now + DAY))
redis.call('PEXPIRE', holdings, life)
redis.call('PEXPIRE', changes, life)
return 'ok'
