-- KEYS are two accounts, and ARGV[1] is the amount that moves from the first to the second.
redis.call('DECRBY', KEYS[1], ARGV[1])
redis.call('INCRBY', KEYS[2], ARGV[1])
return 0
