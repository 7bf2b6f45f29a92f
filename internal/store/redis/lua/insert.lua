-- Writes the documents that a table lacks.
--
-- KEYS:  the table
-- ARGV:  each document's name and value
-- Reply: 'ok'

local names, absent = {}, {}
for i = 1, #ARGV / 2 do
  names[i] = ARGV[2 * i - 1]
end
for i, value in ipairs(redis.call('HMGET', KEYS[1], unpack(names))) do
  if not value then
    absent[#absent + 1], absent[#absent + 2] = names[i], ARGV[2 * i]
  end
end
if #absent > 0 then
  redis.call('HSET', KEYS[1], unpack(absent))
end
return 'ok'
