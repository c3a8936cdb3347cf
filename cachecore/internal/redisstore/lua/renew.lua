-- KEYS: lease. ARGV: token, lease lifetime.
if holder(KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])
