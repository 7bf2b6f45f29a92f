-- Library: the stored form of an open hold. It needs digits.lua.
--
-- It starts as the releases 752778c and efedc21 store a hold, since a node of theirs can share this Redis, or
-- can have died with holds open. That is three big-endian doubles: two amounts, and a period. A double and a name
-- may follow, and after those a NUL and one more double. releasedLayout in pricing.go says what each stands for.
-- Those releases read no further. The rest is what the hold has added to each sum, in MessagePack.

--- Returns what a hold has added to each sum.
---@param open string
---@return table<string, number>
local function posted_by(open)
  local rest = (string.find(open, '\0', 33, true) or #open) + 9
  if rest <= #open then
    return cmsgpack.unpack(string.sub(open, rest))
  end
  -- An earlier release has written it. What that has left out counts as zero.
  local first, second, period, third, name, fourth = struct.unpack('>ddddsd', open .. string.rep('\0', 17))
  local posted = { [digits(period) .. 't'] = first, credits = -second, held = second, k = fourth }
  posted['k' .. name] = (posted['k' .. name] or 0) + third
  if period < 1e8 then -- a day, whose month has the amount too
    posted[digits(math.floor(period / 100)) .. 't'] = first
  end
  return posted
end

--- Returns a hold in that form.
---@param layout table as releasedLayout has it
---@param parts number[] what it has taken of each allowance
---@param posted table<string, number>
---@return string
local function pack_open_hold(layout, parts, posted)
  local first, second, period, third, name, fourth = unpack(layout)
  return struct.pack('>ddddsdc0', parts[first] or 0, parts[second] or 0, period, parts[third] or 0, name,
    parts[fourth] or 0, cmsgpack.pack(posted))
end

