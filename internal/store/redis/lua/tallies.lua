-- Reads some fields of many ledgers.
--
-- KEYS:  the ledgers
-- ARGV:  'account'; then the fields of tallies
-- Reply: a line for each ledger: its account, and then for each field that it has, a tab, the
--        field's last letter and its value. Lua could not add those up exactly

local letters, lines = {}, {}
for i = 2, #ARGV do
  letters[ARGV[i]] = '\t' .. string.sub(ARGV[i], -1)
end
for _, ledger in ipairs(KEYS) do
  local account, text = false, ''
  if #ARGV > 20 and 2 * redis.call('HLEN', ledger) < #ARGV then -- then it is less work to read it all
    local all = redis.call('HGETALL', ledger)
    for i = 1, #all, 2 do
      if letters[all[i]] then
        text = text .. letters[all[i]] .. all[i + 1]
      elseif all[i] == 'account' then
        account = all[i + 1]
      end
    end
  else
    local values = redis.call('HMGET', ledger, unpack(ARGV))
    account = values[1]
    for i = 2, #values do
      if values[i] then
        text = text .. letters[ARGV[i]] .. values[i]
      end
    end
  end
  if account then
    lines[#lines + 1] = account .. text
  end
end
return lines
