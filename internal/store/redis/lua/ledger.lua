-- Library: an account's sums and its open holds. It needs clock.lua, digits.lua, lists.lua and open_hold.lua.
--
-- A ledger is a hash. Go names its sums: see Sum in the ledger package. Its other fields are: 'account';
-- 'g' and the ID of each grant, and 'n' and that ID for the grant's note; 'leased', when a hold was last taken
-- or renewed, in ms; and 'h' and the token of each open hold: see open_hold.lua. backlog.lua has two more fields,
-- and lots.lua one.
--
-- A ledger has three keys: the hash; its open holds, by the end of their leases; and its lapsed
-- holds, by when they can no longer be charged, which only the first release asks.

local KEEP_LAPSED_FOR = 24 * 3600 * 1000
-- Lua's numbers are exact to a little over this. A larger sum is left to HINCRBY.
local EXACT_UP_TO = 9e15

local min, max = math.min, math.max

--- Terms are a formula of each allowance, in one list. Each sum in a formula has three items: the allowance's
--- number, the sum's name and its sign.
---@alias Terms (string|number)[]

---@class Book what a step has read of a ledger, and is changing
---@field sums table<string, string|number> as they were read
---@field changes table<string, number>

---@class Pricing the lists of pricing.go
---@field names string[] the sums in the hash that it names
---@field sizes (string|number)[] for each allowance its size, and 'cap' or 'bucket'
---@field taken Terms what has been spent of each allowance, or is held
---@field post Terms where what is taken of each is posted
---@field more table[] the lists that only a hold has, or only a charge

---@class Hold: Book, Pricing
---@field token string
---@field cost number
---@field account string
---@field funds number[] what is left of each allowance
---@field parts number[] what each allowance takes

---@return Hold
local function new_hold(names, sizes, taken, post, ...)
  return {
    names = names, sizes = sizes, taken = taken, post = post, more = { ... },
    sums = {}, changes = false, token = false, cost = false, account = false, funds = {}, parts = {},
  }
end

-- Making a table costs Redis more than a command does. So the steps with one pricing use one Hold in turn.
---@type table<string, Hold>
local holds_by_pricing = {}

--- Decodes the two arguments of a hold or a charge. The first is its token, its cost, a number and its account.
--- The second is its pricing.
---@param arg integer where the arguments start
---@return Hold
---@return number number a hold's lease in ms, or a charge's serial number
---@return integer rest where the first argument goes on
local function read_hold(arg)
  local pricing = ARGV[arg + 1]
  local hold = holds_by_pricing[pricing] or new_hold(read_lists(pricing, 1))
  holds_by_pricing[pricing] = hold
  local number, rest
  hold.token, hold.cost, number, hold.account, rest = struct.unpack('>c12ddI4c0', ARGV[arg])
  return hold, number, rest
end

--- Sets a hold's funds to the size of each allowance, less a formula.
---@param hold Hold
---@param terms Terms
local function find_funds(hold, terms)
  local funds, sizes, sums, changes = hold.funds, hold.sizes, hold.sums, hold.changes
  for i = 1, #sizes / 2 do
    funds[i] = sizes[2 * i - 1]
  end
  for i = 1, #terms, 3 do
    local allowance, name = terms[i], terms[i + 1]
    funds[allowance] = funds[allowance] - (sums[name] + (changes[name] or 0)) * terms[i + 2]
  end
end

--- Works out a hold's funds, and the parts of a cost: the twin of Funds.split in the ledger package.
---@param hold Hold
---@param cost number
local function split(hold, cost)
  find_funds(hold, hold.taken)
  local funds, parts, unpaid = hold.funds, hold.parts, cost
  for i = 1, #funds do
    if hold.sizes[2 * i] == 'cap' then
      parts[i] = cost
    else
      parts[i] = min(unpaid, max(funds[i], 0))
      unpaid = unpaid - parts[i]
    end
  end
  parts[#parts] = parts[#parts] + unpaid
end

--- Posts the part of each allowance, in the book.
---@param hold Hold
local function post_parts(hold)
  local terms, parts, changes = hold.post, hold.parts, hold.changes
  for i = 1, #terms, 3 do
    local part, name = parts[terms[i]], terms[i + 1]
    if part ~= 0 then
      changes[name] = (changes[name] or 0) + part * terms[i + 2]
    end
  end
end

--- Reads the sums that a hold names, with one command.
---@param hash string
---@param hold Hold
---@return string|false open the hold's field
---@return string|false account
---@return string|false lots
---@return string|false leased_at
local function read_book(hash, hold)
  local names, sums = hold.names, hold.sums
  local values = redis.call('HMGET', hash, 'h' .. hold.token, 'account', 'lots', 'leased', unpack(names))
  for i = 1, #names do
    sums[names[i]] = values[4 + i] or 0
  end
  return values[1], values[2], values[3], values[4]
end

--- Writes a book's changes. Those to sums that were read share one command with some other fields.
--- A sum that has come to zero is deleted.
---@param hash string
---@param book Book
---@param fields string[] the names and values of the other fields
local function write_book(hash, book, fields)
  for name, change in pairs(book.changes) do
    if change ~= 0 then
      local sum = book.sums[name] and book.sums[name] + change
      if not sum or sum > EXACT_UP_TO or sum < -EXACT_UP_TO then
        sum = redis.call('HINCRBY', hash, name, digits(change))
      elseif sum ~= 0 then
        fields[#fields + 1] = name
        fields[#fields + 1] = digits(sum)
      end
      if sum == 0 then
        redis.call('HDEL', hash, name)
      end
    end
  end
  if #fields > 0 then
    redis.call('HSET', hash, unpack(fields))
  end
end

--- Deletes a hold, and returns the changes that take back what it had posted.
---@param key integer where the ledger's keys start
---@param token string
---@param open string|false the hold's field
---@return table<string, number>
local function close_hold(key, token, open)
  -- A deletion comes first, so that what follows is let past maxmemory.
  redis.call('HDEL', KEYS[key], 'h' .. token)
  if not open then
    return {}
  end
  redis.call('ZREM', KEYS[key + 1], token)
  local changes = posted_by(open)
  for name, amount in pairs(changes) do
    changes[name] = -amount
  end
  return changes
end

