-- Admits as many of some equal requests as all of their limits have room for. If
-- that is none, it writes nothing.
--
-- KEYS, ARGV: see window.lua; its own is the number of requests
-- Reply: big-endian doubles: how many are admitted; the time; then for each limit
--        what is used of it, and in microseconds its reset for those admitted and
--        its reset for the rest

local receipt = redis.call('GET', KEYS[1])
if receipt then
  return receipt
end

local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

--- Calls visit for each entry from an index on, until it returns true. It
--- reads few at first, since it nearly always stops at once.
---@param key string
---@param from integer
---@param visit fun(at: number, count: number): boolean
local function walk(key, from, visit)
  local step = 2
  repeat
    local entries = redis.call('LRANGE', key, from, from + step - 1)
    for _, entry in ipairs(entries) do
      if visit(struct.unpack(ENTRY, entry)) then
        return
      end
    end
    local more = #entries == step
    from, step = from + step, step * 8
  until not more
end

local requests = tonumber(ARGV[3])
local logs, admitted = {}, requests
for i = 2, #KEYS do
  local log = { key = KEYS[i], requests = tonumber(ARGV[2 * i]), length = tonumber(ARGV[2 * i + 1]), used = 0, expired = 0 }
  local last = redis.call('LINDEX', log.key, -1)
  if last then
    log.last_at, log.last_count, log.used = struct.unpack(ENTRY, last)
    walk(log.key, 0, function(at, count)
      if at + log.length > now and count > 0 then
        log.first_at = at
        return true
      end
      log.expired, log.used = log.expired + 1, log.used - count
      return false
    end)
  end
  local room = log.requests - log.used
  if room < admitted * cost then
    admitted = room > 0 and math.floor(room / cost) or 0
  end
  logs[i - 1] = log
end

local spent = admitted * cost

---@param log table
local function admit(log)
  local at, shared = now, log.first_at and slot(log.last_at, log.length) >= slot(now, log.length)
  log.used = log.used + spent
  if shared then
    at = math.max(log.last_at, now)
    redis.call('LSET', log.key, -1, struct.pack(ENTRY, at, log.last_count + spent, log.used))
  else
    redis.call('RPUSH', log.key, struct.pack(ENTRY, at, spent, log.used))
  end
  if not log.first_at or shared and log.first_at == log.last_at then
    log.first_at = at
  end
  if log.expired > 0 then
    redis.call('LTRIM', log.key, log.expired, -1)
    log.expired = 0
  end
  redis.call('PEXPIRE', log.key, math.ceil((at + log.length - now) / 1000) + 1)
end

--- Returns how long it takes for a log to have room for the request.
---@param log table
---@return number
local function wait(log)
  local excess, reset = log.used + cost - log.requests, log.length
  if excess <= 0 then
    return 0
  end
  walk(log.key, log.expired, function(at, count)
    excess = excess - count
    if excess <= 0 then
      reset = at + log.length - now
    end
    return excess <= 0
  end)
  return reset
end

local reply = struct.pack('>dd', admitted, now)
for _, log in ipairs(logs) do
  if spent > 0 then
    admit(log)
  end
  local reset = log.first_at and log.first_at + log.length - now or 0
  reply = reply .. struct.pack('>ddd', log.used, reset, admitted < requests and wait(log) or 0)
end
if spent > 0 then
  redis.call('SET', KEYS[1], reply, 'PX', ARGV[1])
end
return reply
