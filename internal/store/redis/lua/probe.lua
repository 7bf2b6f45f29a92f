-- Checks that the server takes writes, and marks an empty store with our format.
--
-- KEYS:  a scratch key; the marker, which is new only after a loss of data. On the server that holds them: the
--        format; 'probe', and unless it is a Cluster's 'ledgers:checked', both of which ledgerlist.go describes
-- ARGV:  a new marker; our format version
-- Reply: the marker; the store's format version, or ours from any other server; the time in
--        microseconds, or '' if TIME is forbidden

-- A replica refuses this, and a primary that is out of memory does not.
redis.call('DEL', KEYS[1])

-- The marker and the format keep what they hold, or else take their argument.
local reply = { ARGV[1], ARGV[2] }
local stored = redis.call('MGET', unpack(KEYS, 2, math.min(#KEYS, 4)))
for i = 1, math.min(#stored, 2) do
  if stored[i] then
    reply[i] = stored[i]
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

local quiet_key, checked_key = KEYS[4], KEYS[5]
local had_format, quiet = stored[2], stored[3] or ''
if quiet_key and not clock.err and not string.find(quiet, '^since ') then
  redis.call('SET', quiet_key, 'since ' .. reply[3])
  if checked_key and not had_format then
    redis.call('SET', checked_key, 'since ' .. reply[3]) -- an empty store has no ledger to list
  end
end
return reply
