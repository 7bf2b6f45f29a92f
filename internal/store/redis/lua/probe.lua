-- Checks that the server takes writes, and marks an empty store with our format.
--
-- KEYS:  a scratch key; the format, on the server that holds it
-- ARGV:  our format version
-- Reply: the store's format version, or ours from any other server

-- A replica refuses this, and a primary that is out of memory does not.
redis.call('DEL', KEYS[1])
if not KEYS[2] then
  return ARGV[1]
end
redis.call('SET', KEYS[2], ARGV[1], 'NX')
return redis.call('GET', KEYS[2])
