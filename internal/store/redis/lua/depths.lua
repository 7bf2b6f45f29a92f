-- Measures queues.
--
-- KEYS:  the queues
-- Reply: for each, its length as text, and its first event or ''

local reply = {}
for i, queue in ipairs(KEYS) do
  local length = redis.call('XLEN', queue)
  reply[2 * i - 1] = string.format('%d', length)
  reply[2 * i] = length > 0 and redis.call('XRANGE', queue, '-', '+', 'COUNT', 1)[1][2][2] or ''
end
return reply
