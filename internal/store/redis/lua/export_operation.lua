-- Reads a whole record.
--
-- KEYS:  the record
-- Reply: its life in ms, then s, t, l, o and r as in operation.lua; or nothing

local record = redis.call('HMGET', KEYS[1], 's', 't', 'l', 'o', 'r')
if not record[1] then
  return {}
end
table.insert(record, 1, string.format('%.0f', redis.call('PTTL', KEYS[1])))
return record
