-- KEYS: entry. ARGV: size limit.
local value, ttl = fetch(KEYS[1], ARGV[1])
if value then return {'found', value, ttl} end
return {'absent', '', 0}
