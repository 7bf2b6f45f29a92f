-- Reads what is counted of a record, without its response.
--
-- KEYS:  the record
-- Reply: its operation, the length of its response, and its life in ms; or nothing

local operation = redis.call('HGET', KEYS[1], 'o')
if not operation then
  return {}
end
local response_length = redis.call('HSTRLEN', KEYS[1], 'r')
local life = redis.call('PTTL', KEYS[1])
return { operation, tostring(response_length), string.format('%.0f', life) }
