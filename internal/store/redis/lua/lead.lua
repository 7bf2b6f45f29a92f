-- Takes, renews or gives up the lease of a sink's relay.
--
-- KEYS:  the lease: its holder and then, except from an earlier release, a space and its length in ms
-- ARGV:  the candidate; the lease in ms, or 0 to give it up
-- Reply: the holder

local lease, candidate, wanted_length = KEYS[1], ARGV[1], ARGV[2]

local stored = redis.call('GET', lease) or candidate
local holder, length = string.match(stored, '^(.*) (%d+)$')
holder = holder or stored
if holder == candidate then
  -- Deleting first lets a relay start on a Redis that its backlog has filled.
  redis.call('DEL', lease)
  if wanted_length ~= '0' then
    redis.call('SET', lease, holder .. ' ' .. wanted_length, 'PX', wanted_length)
  end
elseif length and redis.call('PTTL', lease) > tonumber(length) then
  redis.call('PEXPIRE', lease, length) -- the clock has stepped back, and the holder may be dead
end
return holder
