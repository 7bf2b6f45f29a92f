-- Raises counts of keys' usage to the counts of an export.
--
-- KEYS:  the counts of an account and a month
-- ARGV:  how long they are kept, in ms; then each name and amount
-- Reply: 'ok'

local counts, life = KEYS[1], ARGV[1]

for i = 2, #ARGV, 2 do
  local name, amount = ARGV[i], ARGV[i + 1]
  if tonumber(redis.call('HGET', counts, name) or 0) < tonumber(amount) then
    redis.call('HSET', counts, name, amount)
  end
end
redis.call('PEXPIRE', counts, life)
return 'ok'
