-- Moves events from one queue to the back of another, if they are still there.
--
-- KEYS:  the two queues
-- ARGV:  each event's stream ID and new value
-- Reply: 'ok'

for i = 1, #ARGV, 2 do
  if redis.call('XDEL', KEYS[1], ARGV[i]) == 1 then
    redis.call('XADD', KEYS[2], '*', 'e', ARGV[i + 1])
  end
end
return 'ok'
