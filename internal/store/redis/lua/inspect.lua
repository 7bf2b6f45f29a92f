-- Reads an operation whose outcome is unknown, and unlists one that has expired.
--
-- KEYS, ARGV: see operation.lua
-- Reply: the record as describe gives it, or nil for any other

if not state then
  redis.call('ZREM', open, id)
end
return unknown and describe()
