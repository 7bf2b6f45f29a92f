-- Writes a record from an export, unless there is one.
--
-- KEYS:  a record's
-- ARGV:  the ID; the token; its life in ms; the operation; the response, or ''; 1 if
--        no event has said yet that its outcome is unknown
-- Reply: 'ok' or 'present'

local new_token, life, operation, response = ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5]
local owes_event = ARGV[6] == '1'

local record = read_record(1, ARGV[1])
if record.state then
  return 'present'
end

if response ~= '' then
  redis.call('HSET', record.key, 's', DONE, 't', new_token, 'l', 0, 'o', operation, 'r', response)
  redis.call('PEXPIRE', record.key, life)
elseif owes_event then
  -- As a lease that has just lapsed, so that the next sweep writes the event.
  redis.call('HSET', record.key, 's', RUNNING, 't', new_token, 'l', now, 'o', operation)
  keep_open(record, 0, life)
else
  redis.call('HSET', record.key, 's', UNKNOWN, 't', new_token, 'l', 0, 'o', operation)
  keep_unknown(record, life)
end
return 'ok'
