-- Replaces documents of one stripe, if none has changed, and announces it.
--
-- KEYS:  a receipt; the shard's version; then the table of each document
-- ARGV:  the receipt's life in ms; the shard's new version, or '' if no cache is
--        affected; the channel; the stripe; a deadline in ms, or 0; then for
--        each document its name, old value and new value, where '' is no document;
--        then see outbox.lua
-- Reply: 'ok', 'changed' or 'late'

local last_key = read_outbox(#KEYS, #ARGV)
if redis.call('EXISTS', KEYS[1]) == 1 then
  -- Write all the same, so that a WAIT on this connection covers the first write.
  redis.call('PEXPIRE', KEYS[1], ARGV[1])
  return 'ok'
end
if ARGV[5] ~= '0' and now > tonumber(ARGV[5]) then
  return 'late'
end

for i = 3, last_key do
  local name, old, new = unpack(ARGV, 3 * i - 3, 3 * i - 1)
  local current = redis.call('HGET', KEYS[i], name) or ''
  -- A pointer that an earlier try left behind is as good as written.
  local left_behind = last_key == 3 and ARGV[2] == '' and old == '' and current == new
  if current ~= old and not left_behind then
    return 'changed'
  end
end

-- Redis lets only a script's first write fail for lack of memory. A change to what
-- is cached, such as a revocation, must not, nor an entry of the audit that comes by
-- itself. So those start with a deletion.
if ARGV[2] ~= '' and ARGV[7] ~= '' or ARGV[7] == ARGV[8] then
  redis.call('DEL', KEYS[1])
end
redis.call('SET', KEYS[1], 1, 'PX', ARGV[1])
for i = 3, last_key do
  local name, old, new = unpack(ARGV, 3 * i - 3, 3 * i - 1)
  if new == '' and old ~= '' then
    redis.call('HDEL', KEYS[i], name)
  elseif new ~= old then
    redis.call('HSET', KEYS[i], name, new)
  end
end

for _, draft in ipairs(drafts) do
  emit(draft)
end

if ARGV[2] ~= '' then
  local old = redis.call('GETSET', KEYS[2], ARGV[2]) or ''
  -- A user who may not publish still has the change noticed, through the version.
  redis.pcall('PUBLISH', ARGV[3], ARGV[4] .. ' ' .. ARGV[2] .. ' ' .. old)
end
return 'ok'
