-- Moves events from one queue to the back of another, if they are still there.
--
-- KEYS:  the two queues
-- ARGV:  each event's stream ID and new value
-- Reply: 'ok'

local from, to = KEYS[1], KEYS[2]

for i = 1, #ARGV, 2 do
  local stream_id, event = ARGV[i], ARGV[i + 1]
  if redis.call('XDEL', from, stream_id) == 1 then
    redis.call('XADD', to, '*', 'e', event)
  end
end
return 'ok'
