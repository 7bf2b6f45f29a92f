-- Reads a part of each of a shard's tables.
--
-- KEYS:  the shard's version; then the tables
-- ARGV:  about how many documents to read of each table; then each table's cursor, or ''
--        if it has been read
-- Reply: the time in microseconds; the version; then for each table a list of its
--        next cursor and each document's name and value

local version, count = KEYS[1], ARGV[1]

local reply = { micros, redis.call('GET', version) or '' }
for i = 2, #KEYS do
  local cursor, page = ARGV[i], {}
  if cursor ~= '' then
    cursor, page = unpack(redis.call('HSCAN', KEYS[i], cursor, 'COUNT', count))
  end
  if cursor == '0' then
    cursor = ''
  end
  table.insert(page, 1, cursor)
  table.insert(reply, page)
end
return reply
