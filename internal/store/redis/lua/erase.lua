-- Deletes keys of an account, if it is being erased. A copy that comes late must not delete those
-- of a new account with the same ID.
--
-- KEYS:  the shard's tombstones; its open operations; its set of backlog.lua; then the keys to delete
-- ARGV:  the name of the tombstone; the account; then the IDs of the operations among those keys
-- Reply: 'ok'

if string.find(redis.call('HGET', KEYS[1], ARGV[1]) or '', 'pending') then
  redis.call('UNLINK', unpack(KEYS, 4))
  redis.call('SREM', KEYS[3], ARGV[2])
  if #ARGV > 2 then
    redis.call('ZREM', KEYS[2], unpack(ARGV, 3))
  end
end
return 'ok'
