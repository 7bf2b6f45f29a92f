-- Writes a record from an export, unless there is one.
--
-- KEYS:  a record's
-- ARGV:  the ID; the token; its life in ms; the operation; the response, or ''; 1 if
--        its unknown outcome has yet to be told of
-- Reply: 'ok' or 'present'

use_record(KEYS[1], KEYS[2], ARGV[1])
read_record()
local life = tonumber(ARGV[3])
if state then
  return 'present'
elseif ARGV[5] ~= '' then
  redis.call('HSET', record, 's', DONE, 't', ARGV[2], 'l', 0, 'o', ARGV[4], 'r', ARGV[5])
  redis.call('PEXPIRE', record, life)
elseif ARGV[6] == '1' then
  redis.call('HSET', record, 's', RUNNING, 't', ARGV[2], 'l', now, 'o', ARGV[4])
  keep_open(0, life)
else
  redis.call('HSET', record, 's', UNKNOWN, 't', ARGV[2], 'l', 0, 'o', ARGV[4])
  keep_unknown(life)
end
return 'ok'
