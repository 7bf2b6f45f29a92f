-- Measures queues, and deletes the empty ones, so that an idle node need not measure them.
--
-- KEYS:  the queues
-- Reply: for each, its length as text, and its first event or ''

local reply = {}
for i, queue in ipairs(KEYS) do
  local length = redis.call('XLEN', queue)
  if length == 0 then
    redis.pcall('DEL', queue)
  end
  reply[2 * i - 1] = string.format('%d', length)
  reply[2 * i] = length > 0 and redis.call('XRANGE', queue, '-', '+', 'COUNT', 1)[1][2][2] or ''
end
return reply
