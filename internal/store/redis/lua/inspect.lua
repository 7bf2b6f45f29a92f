-- Reads an operation whose outcome is unknown.
--
-- KEYS, ARGV: see operation.lua
-- Reply: the record as describe gives it, or nil for any other

return unknown and describe()
