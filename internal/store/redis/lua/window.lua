-- Library: a window's log, the twin of window.go in the limit package.
--
-- A log is a list of entries, oldest first. Each is three big-endian doubles: the
-- time of its latest admission in microseconds, its count, and the sum of all
-- counts in the list, which is kept up only in the last entry. A byte after them says
-- that the list lasts for as long as spend.lua makes it. The first release writes none.
--
-- A spend is big-endian doubles too: its cost; then for each limit its number of
-- requests and its window in microseconds.

local ENTRY = '>ddd'
local floor = math.floor

--- Returns the number of the thousandth of a window in which a time lies. Admissions in one slot share an entry.
---@param at number
---@param length number
---@return number
local function slot(at, length)
  return floor(at / floor(length / 1000))
end

