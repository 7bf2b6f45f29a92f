-- Library: a window's log, the twin of window.go in the limit package.
--
-- A log is a list of entries, oldest first. Each is three big-endian doubles: the
-- time of its latest admission in microseconds, its count, and the sum of all
-- counts in the list, which is kept up only in the last entry.
--
-- KEYS: a receipt; then a log for each limit
-- ARGV: the receipt's life in ms; the cost; the script's own; then for each limit its
--       number of requests and its window in microseconds

local ENTRY = '>ddd'
local cost = tonumber(ARGV[2])

---@param at number
---@param length number
---@return number
local function slot(at, length)
  return math.floor(at / math.floor(length / 1000))
end

