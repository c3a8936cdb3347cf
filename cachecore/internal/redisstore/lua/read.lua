-- KEYS: entry. ARGV: size limit, room.
local value, ttl, large = fetchWithin(KEYS[1], ARGV[1], ARGV[2])
if large then return large end
if value then return {'found', value, ttl} end
return {'absent', '', 0}
