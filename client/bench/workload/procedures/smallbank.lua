-- KEYS are two customers' names, and ARGV the kind of transaction and its amount. Only Amalgamate
-- uses the second name. The kind is taken modulo five so that redis-benchmark can draw it.
local kind, amount = ARGV[1] % 5, ARGV[2]
local prefix = string.sub(KEYS[1], 1, -14)
local id = string.format('%012d', redis.call('GET', KEYS[1]))
local checking, savings = prefix .. 'c' .. id, prefix .. 's' .. id

if kind == 1 then -- DepositChecking
  redis.call('INCRBY', checking, amount)
  return 0
elseif kind == 2 then -- TransactSaving
  if redis.call('INCRBY', savings, amount) >= 0 then return 0 end
  redis.call('DECRBY', savings, amount)
  return nil
end

local saved, held = unpack(redis.call('MGET', savings, checking))
if kind == 0 then -- Balance
  return saved + held
elseif kind == 3 then -- Amalgamate
  local other = string.format('%sc%012d', prefix, redis.call('GET', KEYS[2]))
  redis.call('MSET', savings, '0', checking, '0')
  redis.call('INCRBY', other, saved + held)
  return {tonumber(saved), tonumber(held)}
end
-- WriteCheck
local charged = tonumber(amount)
if saved + held < charged then charged = charged + 1 end
redis.call('DECRBY', checking, charged)
return charged
