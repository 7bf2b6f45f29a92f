-- Library: setting a cost aside, the twin of Book.Hold in the ledger package. It needs leases.lua,
-- ledger_list.lua, lots.lua, recent.lua and generation.lua.
--
-- KEYS: the ledger's; the shard's list of ledgers; the month's counts, if the pricing names any
-- ARGV: see read_hold. Its pricing has up to four more lists: Terms with all that is held of its allowances; the
--       layout for open_hold.lua; the names of its sums that are in the month's counts; and the names of its windows

--- Reports whether anything is held of a hold's allowances.
---@param hold Hold
---@return boolean
local function is_any_held(hold)
  local terms, held = hold.more[1], 0
  for i = 1, #terms, 3 do
    held = held + hold.sums[terms[i + 1]] * terms[i + 2]
  end
  return held ~= 0
end

--- Reads a hold's sums, once the lapsed holds and an earlier run of this hold are refunded.
---@param key integer where the hold's keys start
---@param hold Hold
---@return string|false account
---@return string|false lots
local function read_sums(key, hold)
  local is_repeat, account, lots, leased_at = read_book(KEYS[key], hold)
  rewind_holds(key, leased_at)
  if is_repeat then
    refund(key, hold.token)
  end
  local reaped = is_any_held(hold) and reap(key)
  if is_repeat or reaped then
    read_book(KEYS[key], hold)
  end
  local names = hold.more[3]
  if names and #names > 0 then
    for i, count in ipairs(redis.call('HMGET', KEYS[key + 4], unpack(names))) do
      hold.sums[names[i]] = count or 0
    end
  end
  return account, lots
end

--- Gives a hold the total of each of its windows.
---@param hash string
---@param hold Hold
---@return string windows doubles: the time; and for each window, how many numbers it has, and those of its charges
local function read_windows(hash, hold)
  local windows = struct.pack('>d', now)
  for _, name in ipairs(hold.more[4]) do
    local total, charges = read_window(hash, name, hold.sums[name])
    hold.sums[name] = total
    windows = windows .. struct.pack('>d', #charges / 8) .. charges
  end
  return windows
end

--- Returns the names of the sums that say that something is held of a hold's windows.
---@param hold Hold
---@return string[]
local function held_of_windows(hold)
  local names = {}
  for _, window in ipairs(hold.more[4] or names) do
    local name = 'v' .. string.sub(window, 2)
    names[#names + 1] = hold.sums[name] ~= 0 and name or nil
  end
  return names
end

--- Stores a hold, and what it has posted.
---@param key integer where the hold's keys start
---@param hold Hold
---@param lease number
local function store_hold(key, hold, lease)
  redis.call('ZADD', KEYS[key + 1], cached_digits(now + lease), hold.token)
  local open = pack_open_hold(hold.more[2], hold.parts, hold.changes)
  write_book(KEYS[key], hold, { 'h' .. hold.token, open, 'leased', cached_digits(now) })
end

--- Sets a hold's cost aside, if that overdraws no allowance.
---@param key integer where the hold's keys start
---@param arg integer where its arguments start
---@param tombstones string
---@param generation string
---@return string? funds what was left of each allowance, as doubles, and after a refusal what read_windows
---        returns; or nil if the account has been erased
local function set_aside(key, arg, tombstones, generation)
  local hold, lease = read_hold(arg)
  local has_ledger, lots = read_sums(key, hold)
  if not has_ledger and was_erased(tombstones, generation) then
    return nil
  end
  if lots then
    lots, hold.sums.credits = expire_lots(KEYS[key], lots)
  end
  local windows = hold.more[4] and read_windows(KEYS[key], hold) or ''
  hold.changes = {}
  split(hold, max(hold.cost, 1))
  local funds = struct.pack('>' .. string.rep('d', #hold.funds), unpack(hold.funds))
  for i = 1, #hold.parts do
    if hold.parts[i] > max(hold.funds[i], 0) then
      clear_if_no_holds(key, held_of_windows(hold))
      return funds .. windows
    end
  end
  if hold.cost > 0 then
    post_parts(hold)
  end
  if lots then
    draw(lots, -(hold.changes.credits or 0), hold.changes, 'f', 1)
  end
  if not has_ledger then
    begin_ledger(KEYS[key], KEYS[key + 3], hold.account)
  end
  if next(hold.changes) then
    store_hold(key, hold, lease)
  else
    -- A hold that takes nothing is not kept, but writes all the same, to be refused at maxmemory.
    redis.call('HSET', KEYS[key], 'account', hold.account)
  end
  return funds
end

