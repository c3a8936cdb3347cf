-- KEYS: entry. ARGV: size limit, room.
local large = announce(KEYS[1], ARGV[2])
if large then return large end
local value, ttl = fetch(KEYS[1], ARGV[1])
if value then return {'found', value, ttl} end
return {'absent', '', 0}
