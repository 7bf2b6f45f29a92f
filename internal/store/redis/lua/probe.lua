-- Checks that the server takes writes, and marks an empty store with our format.
--
-- KEYS:  a scratch key; the marker, which is new only after a loss of data; the format, on the server that holds it
-- ARGV:  a new marker; our format version
-- Reply: the marker; the store's format version, or ours from any other server; the time in
--        microseconds, or '' if TIME is forbidden

-- A replica refuses this, and a primary that is out of memory does not.
redis.call('DEL', KEYS[1])

-- The marker and the format keep what they hold, or else take their argument.
local reply = { ARGV[1], ARGV[2] }
for i, stored in ipairs(redis.call('MGET', unpack(KEYS, 2))) do
  if stored then
    reply[i] = stored
  else
    redis.call('SET', KEYS[i + 1], ARGV[i])
  end
end

local clock = redis.pcall('TIME')
if clock.err then
  reply[3] = ''
else
  reply[3] = clock[1] .. string.sub('00000' .. clock[2], -6)
end
return reply
