-- Takes, renews or gives up the lease of a sink's relay.
--
-- KEYS:  the lease
-- ARGV:  the candidate; the lease in ms, or 0 to give it up
-- Reply: the holder

local holder = redis.call('GET', KEYS[1]) or ARGV[1]
if holder == ARGV[1] then
  -- Deleting first lets a relay start on a Redis that its backlog has filled.
  redis.call('DEL', KEYS[1])
  if ARGV[2] ~= '0' then
    redis.call('SET', KEYS[1], holder, 'PX', ARGV[2])
  end
elseif ARGV[2] ~= '0' and redis.call('PTTL', KEYS[1]) > tonumber(ARGV[2]) then
  redis.call('PEXPIRE', KEYS[1], ARGV[2]) -- the clock has stepped back, and the holder may be dead
end
return holder
