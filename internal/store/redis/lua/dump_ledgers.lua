-- Reads each ledger that Redis keeps as a listpack, whole. See listpack.go.
--
-- KEYS:  the ledgers
-- Reply: for each ledger its DUMP, or '' if it has another encoding, or is absent, or a command is forbidden

local reply = {}
for i, ledger in ipairs(KEYS) do
  reply[i] = ''
  if redis.pcall('OBJECT', 'ENCODING', ledger) == 'listpack' then
    local dump = redis.pcall('DUMP', ledger)
    if type(dump) == 'string' then
      reply[i] = dump
    end
  end
end
return reply
