-- Library: the sums that fall as time passes, the twin of Window in the ledger package. It needs clock.lua.
--
-- Such a sum is named by a letter and the length of its window in ms. Its field is big-endian doubles: the total,
-- and then for each slot that has charges, oldest first, the time of the latest and their amount.

local WINDOW_SLOTS, CLOCK_STEP = 100, 1000

--- Returns what is in a window now. It moves the window back in time with a clock that has stepped back.
---@param hash string
---@param name string
---@param stored string|number the field, or 0 if there is none
---@return number total
---@return string charges
local function read_window(hash, name, stored)
  if stored == 0 then
    return 0, ''
  end
  local ahead = struct.unpack('>d', stored, #stored - 15) - now
  if ahead > CLOCK_STEP then
    stored = string.sub(stored, 1, 8) .. string.gsub(string.sub(stored, 9), '(........)(........)', function(at, amount)
      return struct.pack('>d', struct.unpack('>d', at) - ahead) .. amount
    end)
    redis.call('HDEL', hash, name) -- so that what follows is let past maxmemory
    redis.call('HSET', hash, name, stored)
  end
  local start, total, first = now - string.sub(name, 2), struct.unpack('>d', stored)
  while first < #stored do
    local at, amount = struct.unpack('>dd', stored, first)
    if at > start then
      break
    end
    total, first = total - amount, first + 16
  end
  return total, string.sub(stored, first)
end

--- Returns a window's field with one more charge.
---@param hash string
---@param name string
---@param stored string|number
---@param cost number
---@return string
local function with_charge(hash, name, stored, cost)
  local total, charges = read_window(hash, name, stored)
  local slot, at, amount = math.max(math.floor(string.sub(name, 2) / WINDOW_SLOTS), 1), now, cost
  if charges ~= '' then
    local last_at, last_amount = struct.unpack('>dd', charges, #charges - 15)
    if math.floor(last_at / slot) >= math.floor(now / slot) then
      charges, at, amount = string.sub(charges, 1, -17), math.max(now, last_at), cost + last_amount
    end
  end
  return struct.pack('>d', total + cost) .. charges .. struct.pack('>dd', at, amount)
end

