-- Library: beginning a ledger. Each shard lists the accounts of its ledgers in a sorted set, all with the score 0.

---@param hash string
---@param list string the key of that set
---@param account string
local function begin_ledger(hash, list, account)
  redis.call('HSET', hash, 'account', account)
  redis.call('ZADD', list, '0', account)
end

