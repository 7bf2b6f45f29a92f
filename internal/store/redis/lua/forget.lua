-- Frees the key of an operation whose outcome is unknown.
--
-- KEYS:  see operation.lua; then a receipt
-- ARGV:  the ID; the receipt's life in ms
-- Reply: 'ok', 'absent' or 'known'

if redis.call('EXISTS', KEYS[3]) == 1 then
  return 'ok'
end
if not unknown then
  return state and 'known' or 'absent'
end
remove()
redis.call('SET', KEYS[3], 1, 'PX', ARGV[2])
return 'ok'
