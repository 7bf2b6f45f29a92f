-- Library: the audit's entry for a change. It takes its keys and arguments off the ends, so it comes first.
--
-- KEYS: last, the table of each document
-- ARGV: last, each document's name and value; then their number

local audit_docs = {}
for i = 1, tonumber(table.remove(ARGV)) do
  local value = table.remove(ARGV)
  audit_docs[i] = { table.remove(KEYS), table.remove(ARGV), value }
end

--- Writes the entry, if there is one.
local function audit()
  for _, doc in ipairs(audit_docs) do
    redis.call('HSET', unpack(doc))
  end
end

