-- Raises counts of keys' usage to those of an export.
--
-- KEYS:  the counts of an account and a month
-- ARGV:  how long they are kept, in ms; then each name and amount
-- Reply: 'ok'

for i = 2, #ARGV, 2 do
  if tonumber(redis.call('HGET', KEYS[1], ARGV[i]) or 0) < tonumber(ARGV[i + 1]) then
    redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
  end
end
redis.call('PEXPIRE', KEYS[1], ARGV[1])
return 'ok'
