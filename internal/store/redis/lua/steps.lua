-- Library: a script that takes a step for each of many requests.
--
-- KEYS:  each step's; then the script's own
-- ARGV:  for each step three big-endian shorts: how many keys and arguments it has, and
--        how many equal requests it stands for; each step's; then the script's own
-- Reply: each step's, or 'error ' and its error

--- Takes every step, and tells it where its keys and arguments start and end. One that
--- fails does not stop the others.
---@param step fun(key: integer, arg: integer, last_key: integer, last_arg: integer, requests: integer): any
---@return table
local function each_step(step)
  local replies, key, arg = {}, 1, 2
  for i = 1, #ARGV[1] / 6 do
    local keys, args, requests = struct.unpack('>HHH', ARGV[1], 6 * i - 5)
    local ok, reply = pcall(step, key, arg, key + keys - 1, arg + args - 1, requests)
    if not ok then
      reply = 'error ' .. (type(reply) == 'table' and reply.err or reply)
    end
    replies[i] = reply
    key, arg = key + keys, arg + args
  end
  return replies
end

