-- Library: reading the lists of lists.go. Redis takes several times as long to decode MessagePack or JSON.

--- Returns each of the lists in a text, from a position on.
---@param packed string
---@param at integer
---@return (string|number)[] ...
local function read_lists(packed, at)
  if at <= #packed then
    local format, values_at = struct.unpack('s', packed, at)
    local list = { struct.unpack(format, packed, values_at) }
    return list, read_lists(packed, table.remove(list))
  end
end

