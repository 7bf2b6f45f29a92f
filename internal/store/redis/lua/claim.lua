-- Claims an operation, unless another attempt has it.
--
-- KEYS:  see operation.lua; then the key that voids this claim
-- ARGV:  the ID; the token; the lease and the TTL in ms; the operation; the token
--        of an unknown record that may be replaced; 1 to only read
-- Reply: 'ok', the record as describe gives it, 'absent' if it only reads, or
--        'void' for a claim that arrives after its own release

if state and not (state == RUNNING and token == ARGV[2]) and not (unknown and token == ARGV[6]) then
  return describe()
end
if ARGV[7] == '1' then
  return 'absent'
end
if redis.call('EXISTS', KEYS[3]) == 1 then
  return 'void'
end
redis.call('HSET', record, 's', RUNNING, 't', ARGV[2], 'l', now + ARGV[3], 'o', ARGV[5])
keep_open(ARGV[3], ARGV[3] + ARGV[4])
return 'ok'
