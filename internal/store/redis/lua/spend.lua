-- Library: deciding rate limits. It needs clock.lua, digits.lua and window.lua.

local now_micros = clock[1] * 1000000 + clock[2]
-- Expired entries are left until there are this many.
local TRIM_AT = 4

--- Reads a log from its start, and few entries at first, since it nearly always stops at once.
---@param log string
---@param length number
---@return number|false first_at the time of the first entry that has not expired
---@return integer expired how many come before it
---@return number gone the sum of their counts
local function first_entry(log, length)
  local expired, gone, step = 0, 0, TRIM_AT + 1
  repeat
    local entries = redis.call('LRANGE', log, cached_digits(expired), cached_digits(expired + step - 1))
    for i = 1, #entries do
      local at, count = struct.unpack(ENTRY, entries[i])
      if at + length > now_micros and count > 0 then
        return at, expired, gone
      end
      expired, gone = expired + 1, gone + count
    end
    local more = #entries == step
    step = step * 8
  until not more
  return false, expired, gone
end

--- Moves a log back in time with a clock that has stepped back, so that its last entry is of now. No entry
--- becomes older than it is, so the limit still holds.
---@param log string
---@param last string
---@return string last
local function rewind_log(log, last)
  local ahead = struct.unpack('>d', last) - now_micros
  if ahead > 1000 then -- less is the jitter of a server that estimates the time
    for i, entry in ipairs(redis.call('LRANGE', log, '0', '-1')) do
      last = struct.pack('>d', struct.unpack('>d', entry) - ahead) .. string.sub(entry, 9)
      redis.call('LSET', log, i - 1, last)
    end
  end
  return last
end

--- Logs what is spent, in the last entry if that is of the same slot, and returns the entry's time.
---@param log string
---@param length number
---@param last string|false the last entry, unless it has expired
---@param spent number
---@param sum number
---@return number at
---@return number|false last_at the time that the entry had, if it is shared
local function admit(log, length, last, spent, sum)
  local at, last_at, last_count = now_micros, 0, 0
  if last then
    last_at, last_count = struct.unpack(ENTRY, last)
  end
  local shared = slot(last_at, length) >= slot(at, length)
  if shared then
    at = math.max(last_at, at)
    redis.call('LSET', log, '-1', struct.pack('>dddB', at, last_count + spent, sum, 1))
  else
    redis.call('RPUSH', log, struct.pack('>dddB', at, spent, sum, 1))
  end
  -- One expiry serves all the admissions in a quarter of a window.
  local quarter = floor(at * 4 / length)
  if floor(last_at * 4 / length) ~= quarter or #last == 24 then
    local expires = (quarter + 5) * length / 4
    redis.call('PEXPIRE', log, cached_digits(math.ceil((expires - now_micros) / 1000) + 1))
  end
  return at, shared and last_at
end

--- Returns how long it takes for an excess to leave a log, from an index on.
---@param log string
---@param length number
---@param from integer
---@param excess number
---@return number
local function wait(log, length, from, excess)
  local step = 2
  while excess > 0 do
    local entries = redis.call('LRANGE', log, from, from + step - 1)
    for i = 1, #entries do
      local at, count = struct.unpack(ENTRY, entries[i])
      excess = excess - count
      if excess <= 0 then
        return at + length - now_micros
      end
    end
    if #entries < step then
      return length
    end
    from, step = from + step, step * 8
  end
  return 0
end

--- Admits as many of some equal requests as all of their limits have room for. If that is
--- none, it writes nothing. Each limit lowers the number, asks those after it, and only then writes.
---@param key integer where the logs start
---@param packed string
---@param from integer where the limits start in packed
---@param limits integer
---@param cost number
---@param requests integer
---@param admitted integer by the limits before these
---@return integer admitted
---@return string states for each limit three big-endian doubles: what is used of it, and in
---        microseconds its reset for those admitted and its reset for the rest
local function spend(key, packed, from, limits, cost, requests, admitted)
  if limits == 0 then
    return admitted, ''
  end
  local log, allowed, length = KEYS[key], struct.unpack('>dd', packed, from)
  local last, used, first_at, expired, gone = redis.call('LINDEX', log, '-1'), 0, false, 0, 0
  if last then
    last = rewind_log(log, last)
    first_at, expired, gone = first_entry(log, length)
    used = struct.unpack('>d', last, 17) - gone
  end
  if allowed - used < admitted * cost then
    admitted = allowed > used and floor((allowed - used) / cost) or 0
  end
  local admitted, others = spend(key + 1, packed, from + 16, limits - 1, cost, requests, admitted)

  local spent, trim = admitted * cost, expired >= TRIM_AT
  if spent > 0 then
    used = used + spent
    local at, last_at = admit(log, length, first_at and last, spent, trim and used or used + gone)
    if first_at == last_at or not first_at then
      first_at = at
    end
    if trim then
      redis.call('LTRIM', log, cached_digits(expired), '-1')
      expired = 0
    end
  end
  local reset = first_at and first_at + length - now_micros or 0
  local reset_of_refused = admitted < requests and wait(log, length, expired, used + cost - allowed) or 0
  return admitted, struct.pack('>ddd', used, reset, reset_of_refused) .. others
end

