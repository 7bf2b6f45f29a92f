-- Sends one kind of request, and prints the run's figures as a line of JSON.
--
-- Arguments: the kind (get, post or replay); a text that no other run has; then
-- headers, each as "Name: value".

local kind, run, count = 'get', '', 0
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
  before = before or wrk.format()
end

---@return string
function request()
  if kind == 'get' then
    return before
  end
  count = count + 1
  return before .. run .. '-' .. (kind == 'post' and count or count % 1000) .. after
end

---@param summary table
---@param latency userdata
function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests": %d, "micros": %d, "failed": %d, "p50": %d, "p99": %d}',
    summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
