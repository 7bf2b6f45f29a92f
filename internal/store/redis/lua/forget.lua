-- Frees the key of an operation whose outcome is unknown.
--
-- KEYS:  a record's; then a receipt; then see audit.lua
-- ARGV:  the ID; the receipt's life in ms; the token of the attempt that is meant
-- Reply: 'ok', 'absent' or 'known'

local receipt, receipt_life, meant_token = KEYS[3], ARGV[2], ARGV[3]

local record = read_record(1, ARGV[1])
if redis.call('EXISTS', receipt) == 1 then
  redis.call('PEXPIRE', receipt, receipt_life) -- so that a WAIT covers the first write
  return 'ok'
end
if not record.state then
  return 'absent'
end
if not record.unknown or record.token ~= meant_token then
  return 'known'
end
remove(record)
audit()
redis.call('SET', receipt, 1, 'PX', receipt_life)
return 'ok'
