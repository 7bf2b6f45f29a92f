-- Library: the events that say that little is left of a bucket, or nothing. It is the twin of Crossings in
-- the ledger package, and of Draft.AndCrossings in the outbox package. It needs digits.lua and outbox.lua.

--- Writes an event for each alert that goes off as allowances take their parts.
---@param outbox Outbox
---@param cause Draft? the event of what has taken the parts, or nil if there is no sink
---@param alerts (string|number)[] for each alert: its allowance's number, its event and its threshold
---@param parts number[] by allowance
---@param funds number[] what is left of each afterwards
local function emit_crossings(outbox, cause, alerts, parts, funds)
  for i = 1, cause and #alerts or 0, 3 do
    local allowance, event, threshold = unpack(alerts, i, i + 2)
    local left = funds[allowance]
    if left <= threshold and left + parts[allowance] > threshold then
      local body = cause.body
      if threshold > 0 then
        local amounts = ',"remaining":' .. digits(left) .. ',"threshold":' .. digits(threshold)
        body = string.sub(body, 1, -3) .. amounts .. '}}'
      end
      emit(outbox, { type = event, body = body })
    end
  end
end

