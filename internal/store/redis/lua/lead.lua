-- Takes, renews or gives up the lease of a sink's relay.
--
-- KEYS:  the lease: its holder and then, except from an earlier release, a space and its length in ms
-- ARGV:  the candidate; the lease in ms, or 0 to give it up
-- Reply: the holder

local stored = redis.call('GET', KEYS[1]) or ARGV[1]
local holder, length = string.match(stored, '^(.*) (%d+)$')
holder = holder or stored
if holder == ARGV[1] then
  -- Deleting first lets a relay start on a Redis that its backlog has filled.
  redis.call('DEL', KEYS[1])
  if ARGV[2] ~= '0' then
    redis.call('SET', KEYS[1], holder .. ' ' .. ARGV[2], 'PX', ARGV[2])
  end
elseif length and redis.call('PTTL', KEYS[1]) > tonumber(length) then
  redis.call('PEXPIRE', KEYS[1], length) -- the clock has stepped back, and the holder may be dead
end
return holder
