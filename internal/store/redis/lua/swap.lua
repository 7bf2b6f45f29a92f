-- Replaces documents of one stripe, if none has changed, and announces it.
--
-- KEYS:  a receipt; the shard's version; then the table of each document
-- ARGV:  the receipt's life in ms; the shard's new version, or '' if no cache is
--        affected; the channel; the stripe; a deadline in ms, or 0; then for
--        each document its name, old value and new value, where '' is no document;
--        then see outbox.lua
-- Reply: 'ok', 'changed' or 'late'

local receipt, version_key = KEYS[1], KEYS[2]
local receipt_life, new_version, changes_channel, stripe, deadline = unpack(ARGV, 1, 5)
local outdates_caches = new_version ~= ''

local outbox, last_key = read_outbox(#KEYS, #ARGV)
local writes, arg = {}, 6
for key = 3, last_key do
  table.insert(writes, { key = KEYS[key], name = ARGV[arg], old = ARGV[arg + 1], new = ARGV[arg + 2] })
  arg = arg + 3
end

if redis.call('EXISTS', receipt) == 1 then
  -- Write all the same, so that a WAIT on this connection covers the first write.
  redis.call('PEXPIRE', receipt, receipt_life)
  return 'ok'
end
if deadline ~= '0' and now > tonumber(deadline) then
  return 'late'
end

for _, write in ipairs(writes) do
  local current = redis.call('HGET', write.key, write.name) or ''
  -- A pointer that an earlier try left behind is as good as written.
  local left_behind = #writes == 1 and not outdates_caches and write.old == '' and current == write.new
  if current ~= write.old and not left_behind then
    return 'changed'
  end
end

-- Redis lets only a script's first write fail for lack of memory. A change to what is cached, such as a
-- revocation, must not fail, nor an entry of the audit that comes by itself. So those start with a deletion.
local first = writes[1]
local changes_cached = outdates_caches and first.old ~= ''
local only_audits = first.old == first.new
if changes_cached or only_audits then
  redis.call('DEL', receipt)
end
redis.call('SET', receipt, 1, 'PX', receipt_life)

for _, write in ipairs(writes) do
  if write.new == '' and write.old ~= '' then
    redis.call('HDEL', write.key, write.name)
  elseif write.new ~= write.old then
    redis.call('HSET', write.key, write.name, write.new)
  end
end

for _, draft in ipairs(outbox.drafts) do
  emit(outbox, draft)
end

if outdates_caches then
  local old_version = redis.call('GETSET', version_key, new_version) or ''
  -- A user who may not publish still has the change noticed, through the version.
  redis.pcall('PUBLISH', changes_channel, stripe .. ' ' .. new_version .. ' ' .. old_version)
end
return 'ok'
