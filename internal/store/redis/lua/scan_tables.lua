-- Reads a part of each of a shard's tables.
--
-- KEYS:  the shard's version; then the tables
-- ARGV:  about how many documents to read of each; then each one's cursor, or ''
--        if it has been read
-- Reply: the time in microseconds; the version; then for each table a list of its
--        next cursor and each document's name and value

local reply = { micros, redis.call('GET', KEYS[1]) or '' }
for i = 2, #KEYS do
  local part = { '' }
  if ARGV[i] ~= '' then
    local scanned = redis.call('HSCAN', KEYS[i], ARGV[i], 'COUNT', ARGV[1])
    part = scanned[2]
    table.insert(part, 1, scanned[1] == '0' and '' or scanned[1])
  end
  reply[i + 1] = part
end
return reply
