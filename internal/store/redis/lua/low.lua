-- Library: the event that little is left, the twin of Low in the outbox package. It needs digits.lua and outbox.lua.

---@param draft table?
---@param kind string
---@param threshold number
---@param taken number
---@param left number
local function emit_low(draft, kind, threshold, taken, left)
  if draft and left <= threshold and left + taken > threshold then
    emit({ body = string.sub(draft.body, 1, -3) .. ',"remaining":' .. digits(left) .. ',"threshold":' .. digits(threshold) .. '}}' }, kind)
  end
end
