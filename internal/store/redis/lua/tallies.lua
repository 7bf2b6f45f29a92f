-- Reads some tallies of many ledgers. A tally's field is a period and a letter, as ledger.lua describes. The
-- script asks for a letter's days only if their month has that letter, and most ledgers have one or two letters.
--
-- KEYS:  the ledgers
-- ARGV:  for each month, its number and the days that are wanted, separated by spaces. With no day, the month
--        itself is wanted
-- Reply: a line for each ledger: its account, and then for each field that it has a tab, the name, a space and the
--        value. Lua could not add the values up exactly

-- wanted has an entry for each month and letter, and month_fields has the field of each entry.
local wanted, month_fields = {}, {}
for arg = 1, #ARGV do
  local month, days = string.match(ARGV[arg], '^(%d+)(.*)')
  for letter in string.gmatch('qcpsy', '.') do
    local day_fields, day_labels = {}, {}
    for day in string.gmatch(days, '%d+') do
      table.insert(day_fields, day .. letter)
      table.insert(day_labels, '\t' .. day .. letter .. ' ')
    end
    table.insert(wanted, { label = '\t' .. month .. letter .. ' ', day_fields = day_fields, day_labels = day_labels })
    table.insert(month_fields, month .. letter)
  end
end

--- Adds to the reply what a ledger has of one month and letter.
---@param reply string[]
---@param ledger string
---@param want table
---@param month_value string
local function add_tallies(reply, ledger, want, month_value)
  if #want.day_fields == 0 then
    reply[#reply + 1] = want.label
    reply[#reply + 1] = month_value
    return
  end
  for i, value in ipairs(redis.call('HMGET', ledger, unpack(want.day_fields))) do
    if value then
      reply[#reply + 1] = want.day_labels[i]
      reply[#reply + 1] = value
    end
  end
end

local reply = {}
for _, ledger in ipairs(KEYS) do
  local stored = redis.call('HMGET', ledger, 'account', unpack(month_fields))
  local account = stored[1]
  if account then
    reply[#reply + 1] = account
    for i, want in ipairs(wanted) do
      if stored[i + 1] then
        add_tallies(reply, ledger, want, stored[i + 1])
      end
    end
    reply[#reply + 1] = '\n'
  end
end
return table.concat(reply)
