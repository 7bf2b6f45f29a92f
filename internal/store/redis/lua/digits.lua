-- Library: numbers as the arguments of commands.

--- Returns a whole number as text. Redis is slow to do that, and some servers would write 1e+8.
---@param n number
---@return string
local function digits(n)
  return string.format(n < 2 ^ 31 and n > -2 ^ 31 and '%d' or '%.0f', n)
end

local texts = {}

--- Does what digits does, once for a number that many steps have in common.
---@param n number
---@return string
local function cached_digits(n)
  texts[n] = texts[n] or digits(n)
  return texts[n]
end

