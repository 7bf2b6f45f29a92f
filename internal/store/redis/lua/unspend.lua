-- Takes back an admission. Its entry stays, with a count that may be zero.
--
-- KEYS:  a receipt; then a log for each limit
-- ARGV:  the receipt's life in ms; the spend; the time of the admission
-- Reply: 'ok'

if not redis.call('SET', KEYS[1], 1, 'NX', 'PX', ARGV[1]) then
  return 'ok'
end

local cost = struct.unpack('>d', ARGV[2])
for i = 2, #KEYS do
  local key, length = KEYS[i], struct.unpack('>d', ARGV[2], 16 * i - 15)
  local wanted, index = slot(tonumber(ARGV[3]), length), -1
  local entry = redis.call('LINDEX', key, index)
  while entry and slot(struct.unpack(ENTRY, entry), length) > wanted do
    index = index - 1
    entry = redis.call('LINDEX', key, index)
  end
  if entry and slot(struct.unpack(ENTRY, entry), length) == wanted then
    local at, count, used = struct.unpack(ENTRY, entry)
    local taken = math.min(cost, count)
    redis.call('LSET', key, index, struct.pack(ENTRY, at, count - taken, used))
    at, count, used = struct.unpack(ENTRY, redis.call('LINDEX', key, -1))
    redis.call('LSET', key, -1, struct.pack(ENTRY, at, count, used - taken))
  end
end
return 'ok'
