-- Reads some tallies of many ledgers. It asks for a letter's days only if their month has that
-- letter, and most ledgers have one or two.
--
-- KEYS:  the ledgers
-- ARGV:  1 to have each day named, or else 0; for each month, its number and then the days that are wanted, separated by spaces. With
--        no day, the month itself is wanted
-- Reply: a line for each ledger: its account, and then for each field that it has, a tab, the
--        field's last letter, or if days are named all of it, and its value. Lua could not add those up exactly

local fields, labels, days = { 'account' }, {}, {}
local named = table.remove(ARGV, 1) == '1'
for _, wanted in ipairs(ARGV) do
  local month, its_days = string.match(wanted, '^(%d+)(.*)')
  for letter in string.gmatch('qcpsy', '.') do
    local i = #fields + 1
    fields[i], labels[i], days[i] = month .. letter, '\t' .. letter, {}
    for day in string.gmatch(its_days, '%d+') do
      table.insert(days[i], day .. letter)
    end
  end
end

local reply, n = {}, 0
for _, ledger in ipairs(KEYS) do
  local months = redis.call('HMGET', ledger, unpack(fields))
  if months[1] then
    reply[n + 1], n = months[1], n + 1
    for i = 2, #months do
      if months[i] and #days[i] == 0 then
        reply[n + 1], reply[n + 2], n = labels[i], months[i], n + 2
      elseif months[i] then
        local values = redis.call('HMGET', ledger, unpack(days[i]))
        for j = 1, #values do
          if values[j] then
            reply[n + 1], reply[n + 2], n = named and '\t' .. days[i][j] or labels[i], values[j], n + 2
          end
        end
      end
    end
    reply[n + 1], n = '\n', n + 1
  end
end
return table.concat(reply)
