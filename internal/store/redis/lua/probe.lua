-- Checks that the server takes writes, and marks an empty store with our format.
--
-- KEYS:  the format; a scratch key
-- ARGV:  our format version
-- Reply: the store's format version

local format = redis.call('GET', KEYS[1])
if not format then
  redis.call('SET', KEYS[1], ARGV[1])
  return ARGV[1]
end
-- A replica refuses this, and a primary that is out of memory does not.
redis.call('DEL', KEYS[2])
return format
