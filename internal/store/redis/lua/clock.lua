-- Library: now, in milliseconds, by Redis's clock.

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

--- Returns the same moment in microseconds, which tells one script's from the next.
---@return string
local function micros()
  return clock[1] .. string.sub('00000' .. clock[2], -6)
end

