-- Writes the documents that a table lacks.
--
-- KEYS:  the table
-- ARGV:  each document's name and value
-- Reply: 'ok'

for i = 1, #ARGV, 2 do
  redis.call('HSETNX', KEYS[1], ARGV[i], ARGV[i + 1])
end
return 'ok'
