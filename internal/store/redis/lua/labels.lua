-- Library: counting usage under a label, the twin of Book.countLabel in the ledger package. It needs digits.lua.

--- Adds to a label's counts, or to those of another label if the month has too many.
---@param counts string the key of the month's labels
---@param life string how long that key is kept, in ms
---@param list (string|number)[] the label; the other label; the most labels; the starts of the names that say
---       whether a label is counted, and how many are; then the start of each count's name, and its amount
local function count_label(counts, life, list)
  local label, other, most, listed, how_many = unpack(list, 1, 5)
  local is_listed, count = unpack(redis.call('HMGET', counts, listed .. label, how_many .. other))
  count = tonumber(count or 0)
  if not is_listed and count < most then
    redis.call('HSET', counts, listed .. label, '1', how_many .. other, digits(count + 1))
    redis.call('PEXPIRE', counts, life)
  elseif not is_listed then
    label = other
  end
  for i = 6, #list, 2 do
    redis.call('HINCRBY', counts, list[i] .. label, digits(list[i + 1]))
  end
end

