-- Writes the documents that a table lacks.
--
-- KEYS:  the table
-- ARGV:  each document's name and value
-- Reply: 'ok'

local hash = KEYS[1]

local names, values = {}, {}
for i = 1, #ARGV, 2 do
  table.insert(names, ARGV[i])
  table.insert(values, ARGV[i + 1])
end

local absent = {}
for i, stored in ipairs(redis.call('HMGET', hash, unpack(names))) do
  if not stored then
    table.insert(absent, names[i])
    table.insert(absent, values[i])
  end
end
if #absent > 0 then
  redis.call('HSET', hash, unpack(absent))
end
return 'ok'
