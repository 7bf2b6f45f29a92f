-- Library: an open hold as the releases 752778c and efedc21 store it. A node of theirs can share this Redis,
-- or can have died with holds open. The form is fixed, and nothing is to be added to it.
--
-- It is three big-endian doubles: two amounts, and a period. A double and a name may follow, and after
-- those a NUL and one more double. releasedLayout in pricing.go says what each stands for.

--- Returns what such a hold has added to each sum.
---@param released string
---@return table<string, number>
local function posted_by_released_hold(released)
  local first, second, period, rest = struct.unpack('>ddd', released)
  local posted = { [digits(period) .. 't'] = first, credits = -second, held = second, k = 0 }
  if period < 1e8 then -- a day, whose month has the amount too
    posted[digits(math.floor(period / 100)) .. 't'] = first
  end
  if rest <= #released then
    local amount, name, last = struct.unpack('>ds', released .. '\0', rest)
    posted['k' .. name] = amount
    if last < #released then
      posted.k = posted.k + struct.unpack('>d', released, last)
    end
  end
  return posted
end

--- Returns a hold in that form, with all its parts.
---@param layout table as releasedLayout has it
---@param taken number[] of each allowance
---@return string
local function pack_released_hold(layout, taken)
  local first, second, period, third, name, fourth = unpack(layout)
  return struct.pack('>ddddsd',
    taken[first] or 0, taken[second] or 0, period, taken[third] or 0, name, taken[fourth] or 0)
end

