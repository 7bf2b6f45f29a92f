-- Library: the events that say that little is left of a bucket, or nothing. It is the twin of Crossings in
-- the ledger package, and of Draft.AndCrossings in the outbox package. It needs digits.lua and outbox.lua.

---@class Alert
---@field event string
---@field threshold number

--- Writes an event for each alert that goes off when an amount is taken, and so much is left.
---@param outbox Outbox
---@param cause Draft? the event of what has taken the amount, or nil if there is no sink
---@param alerts Alert[]
---@param taken number
---@param left number
local function emit_crossings(outbox, cause, alerts, taken, left)
  for _, alert in ipairs(alerts) do
    if cause and left <= alert.threshold and left + taken > alert.threshold then
      local body = cause.body
      if alert.threshold > 0 then
        local amounts = ',"remaining":' .. digits(left) .. ',"threshold":' .. digits(alert.threshold)
        body = string.sub(body, 1, -3) .. amounts .. '}}'
      end
      emit(outbox, { type = alert.event, body = body })
    end
  end
end

