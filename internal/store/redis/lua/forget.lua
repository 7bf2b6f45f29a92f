-- Frees the key of an operation whose outcome is unknown.
--
-- KEYS:  a record's; then a receipt; then see audit.lua
-- ARGV:  the ID; the receipt's life in ms; the token of the attempt that is meant
-- Reply: 'ok', 'absent' or 'known'

use_record(KEYS[1], KEYS[2], ARGV[1])
read_record()
if redis.call('EXISTS', KEYS[3]) == 1 then
  redis.call('PEXPIRE', KEYS[3], ARGV[2]) -- so that a WAIT covers the first write
  return 'ok'
end
if not unknown or token ~= ARGV[3] then
  return state and 'known' or 'absent'
end
remove()
audit()
redis.call('SET', KEYS[3], 1, 'PX', ARGV[2])
return 'ok'
