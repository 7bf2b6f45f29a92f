-- Sends one kind of request, and prints the run's figures as a line of JSON.
--
-- Arguments: the kind (get, post or replay); a text that no other run has; then
-- headers, each as "Name: value". In one, <n/N> stands for each number below N in turn.

local kind, run, count = 'get', '', 0
-- The request is before, the number, between, the idempotency key, and after.
local before, turns, between, after = '', nil, '', ''

---@param args string[]
function init(args)
  kind, run = args[1], args[2]
  local headers = ''
  for i = 3, #args do
    headers = headers .. args[i] .. '\r\n'
  end
  if kind ~= 'get' then
    wrk.method = 'POST'
    wrk.body = '{"amount": 1999, "currency": "eur", "customer": "cus_123", "description": "Order 7"}'
    headers = headers .. 'Content-Type: application/json\r\nIdempotency-Key: <key>\r\n'
  end
  local line, rest = wrk.format():match('^(.-\r\n)(.*)$')
  between = line .. headers .. rest
  if kind ~= 'get' then
    between, after = between:match('^(.*)<key>(.*)$')
  end
  if between:find('<n/%d+>') then
    before, turns, between = between:match('^(.*)<n/(%d+)>(.*)$')
    count = os.time() * 7919 % turns -- so that short runs reach them all
  end
end

---@return string
function request()
  count = count + 1
  local start = turns and before .. count % turns .. between or between
  if kind == 'get' then
    return start
  end
  return start .. run .. '-' .. (kind == 'post' and count or count % 1000) .. after
end

---@param summary table
---@param latency userdata
function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests": %d, "micros": %d, "failed": %d, "p50": %d, "p99": %d, "max": %d}',
    summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99), latency.max))
end
