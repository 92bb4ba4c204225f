-- KEYS are an account and the counter. Undoing the rare refusal saves a read in every other call.
if redis.call('DECR', KEYS[2]) < 0 then
  redis.call('INCR', KEYS[2])
  return nil
end
redis.call('INCR', KEYS[1])
return 0
