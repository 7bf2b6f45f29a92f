-- Deletes keys of an account, if it is being erased. A copy that comes late must not delete the keys
-- of a new account with the same ID.
--
-- KEYS:  the shard's tombstones; its open operations; its set of backlog.lua; its list of ledgers; then the
--        keys to delete
-- ARGV:  the name of the tombstone; the account; then the IDs of the operations among those keys
-- Reply: 'ok'

local tombstones, open_operations, accounts_with_reports, ledgers = unpack(KEYS, 1, 4)
local tombstone_name, account = ARGV[1], ARGV[2]
local FIRST_TO_DELETE, FIRST_OPERATION = 5, 3

local tombstone = redis.call('HGET', tombstones, tombstone_name) or ''
if string.find(tombstone, 'pending') then
  redis.call('UNLINK', unpack(KEYS, FIRST_TO_DELETE))
  redis.call('SREM', accounts_with_reports, account)
  redis.call('ZREM', ledgers, account)
  if #ARGV >= FIRST_OPERATION then
    redis.call('ZREM', open_operations, unpack(ARGV, FIRST_OPERATION))
  end
end
return 'ok'
