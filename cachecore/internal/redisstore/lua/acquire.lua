-- Returns the entry, or else takes its lease, or else says how long the lease is held.
-- KEYS: entry, lease. ARGV: size limit, token, lease lifetime, digest of a rejected entry, room.
local value, ttl, large = fetchWithin(KEYS[1], ARGV[1], ARGV[5])
if large then return large end
local token, rejected = ARGV[2], ARGV[4]
local forced = string.sub(token, 1, 1) == '*'
-- A forced refresh rejects whatever it finds first.
if forced and rejected == '' then rejected = digest(value) end
if value and (rejected == '' or rejected ~= digest(value)) then return {'found', value, ttl} end

local other, awaited = holder(KEYS[2])
-- The same token means that the client sent this twice. A forced refresh waits only for another.
if other and other ~= token and (not forced or string.sub(other, 1, 1) == '*') then
  if not awaited then redis.call('APPEND', KEYS[2], '!') end
  return {'held', rejected, redis.call('PTTL', KEYS[2])}
end
redis.call('SET', KEYS[2], server .. '/' .. token .. (awaited and '!' or ''), 'PX', ARGV[3])
return {'granted', rejected, ttl or -2}
