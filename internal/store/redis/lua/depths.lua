-- Measures queues, and deletes the empty queues, so that an idle node need not measure them.
--
-- KEYS:  the queues
-- Reply: for each queue, its length as text, and its first event or ''

local reply = {}
for _, queue in ipairs(KEYS) do
  local length, first_event = redis.call('XLEN', queue), ''
  if length == 0 then
    redis.pcall('DEL', queue)
  else
    local entry = redis.call('XRANGE', queue, '-', '+', 'COUNT', 1)[1]
    first_event = entry[2][2] -- an entry is its ID, and a list of one field's name and value
  end
  table.insert(reply, string.format('%d', length))
  table.insert(reply, first_event)
end
return reply
