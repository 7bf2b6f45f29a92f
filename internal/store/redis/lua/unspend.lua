-- Takes back an admission. Its entry stays, with a count that may be zero.
--
-- KEYS:  a receipt; then a log for each limit
-- ARGV:  the receipt's life in ms; the spend; the time of the admission
-- Reply: 'ok'

local receipt = KEYS[1]
local receipt_life, spend, admitted_at = ARGV[1], ARGV[2], tonumber(ARGV[3])

--- Takes a cost out of the entry of a log that holds the admission of a time.
---@param log string
---@param length number the window
---@param at number
---@param cost number
local function take_back(log, length, at, cost)
  local wanted, index = slot(at, length), -1
  local entry = redis.call('LINDEX', log, index)
  while entry and slot(struct.unpack(ENTRY, entry), length) > wanted do
    index = index - 1
    entry = redis.call('LINDEX', log, index)
  end
  if not entry or slot(struct.unpack(ENTRY, entry), length) ~= wanted then
    return
  end
  local entry_at, count, sum = struct.unpack(ENTRY, entry)
  local taken = math.min(cost, count)
  redis.call('LSET', log, index, struct.pack(ENTRY, entry_at, count - taken, sum))
  local last_at, last_count, last_sum = struct.unpack(ENTRY, redis.call('LINDEX', log, -1))
  redis.call('LSET', log, -1, struct.pack(ENTRY, last_at, last_count, last_sum - taken))
end

local is_first_run = redis.call('SET', receipt, 1, 'NX', 'PX', receipt_life)
if not is_first_run then
  return 'ok'
end

local cost, position = struct.unpack('>d', spend)
for key = 2, #KEYS do
  local _, length, next_position = struct.unpack('>dd', spend, position)
  take_back(KEYS[key], length, admitted_at, cost)
  position = next_position
end
return 'ok'
