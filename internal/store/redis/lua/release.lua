-- Frees an operation's key, and voids the claim in case a copy of it is still on
-- its way: in another connection's buffer, say, while Redis was frozen.
--
-- KEYS:  a record's; then the key that voids the claim
-- ARGV:  the ID; the token
-- Reply: 'ok'

local record = read_record(1, ARGV[1])
if record.state == RUNNING and record.token == ARGV[2] then
  remove(record)
end
redis.call('DEL', KEYS[3]) -- so that the next write is let past maxmemory: see settle.lua
-- Longer than TCP goes on resending for a connection that its owner has closed.
redis.call('SET', KEYS[3], 1, 'EX', 180)
return 'ok'
