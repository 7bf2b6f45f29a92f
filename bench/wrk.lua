-- Sends one kind of request, and prints the run's figures as a line of JSON.
--
-- Arguments: the kind (get, post or replay); a text that no other run has; then
-- headers, each as "Name: value". In a get, <n/N> stands for each number below N in turn.

local kind, run, count = 'get', '', 0
local turns = nil
local before, after = '', ''

---@param args string[]
function init(args)
  kind, run = args[1], args[2]
  for i = 3, #args do
    local name, value = args[i]:match('^(.-): (.*)$')
    wrk.headers[name] = value
  end
  if kind ~= 'get' then
    wrk.method = 'POST'
    wrk.body = '{"amount": 1999, "currency": "eur", "customer": "cus_123", "description": "Order 7"}'
    wrk.headers['Content-Type'] = 'application/json'
    wrk.headers['Idempotency-Key'] = '<key>'
  end
  before, after = wrk.format():match('^(.*)<key>(.*)$')
  if not before then
    before, turns, after = wrk.format():match('^(.*)<n/(%d+)>(.*)$')
    count = turns and os.time() * 7919 % turns or 0 -- so that short runs reach them all
  end
  before = before or wrk.format()
end

---@return string
function request()
  count = count + 1
  if kind == 'get' then
    return turns and before .. count % turns .. after or before
  end
  return before .. run .. '-' .. (kind == 'post' and count or count % 1000) .. after
end

---@param summary table
---@param latency userdata
function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests": %d, "micros": %d, "failed": %d, "p50": %d, "p99": %d, "max": %d}',
    summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99), latency.max))
end
