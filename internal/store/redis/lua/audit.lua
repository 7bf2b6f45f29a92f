-- Library: the audit's entry for a change. It takes its keys and arguments off the ends of KEYS and ARGV,
-- so it must come before any other library that counts them.
--
-- KEYS: last, the table of each document
-- ARGV: last, each document's name and value; then the number of documents

local audit_docs = {}
for i = 1, tonumber(table.remove(ARGV)) do
  local value = table.remove(ARGV)
  local name = table.remove(ARGV)
  audit_docs[i] = { key = table.remove(KEYS), name = name, value = value }
end

--- Writes the entry, if there is one.
local function audit()
  for _, doc in ipairs(audit_docs) do
    redis.call('HSET', doc.key, doc.name, doc.value)
  end
end

