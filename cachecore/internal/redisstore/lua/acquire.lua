-- Returns the entry, or else the outcome of a load that the caller waited for, or else takes the
-- lease, or else says how long the lease is held.
-- KEYS: entry, lease, outcome.
-- ARGV: size limit, token, lease lifetime, digest of a rejected entry, since when the caller waits or '', room.
local value, ttl, putOff = fetchWithin(KEYS[1], ARGV[1], ARGV[6])
if putOff then return putOff end
local token, rejected, since = ARGV[2], ARGV[4], tonumber(ARGV[5])
local forced = isForced(token)
if value and (rejected == '' or not forced and rejected ~= digest(value)) then return {'found', value, ttl} end
-- A refresh is shown the entry once, and from then on rejects whatever is there.
if forced then rejected = digest(value) end

local now, failedBefore = microseconds(KEYS[2]), false
if since then
  local writer, loader, began, ended, kind, detail =
    string.match(redis.call('GET', KEYS[3]) or '', '^(%x*)/([^-]*)-(%d+)/(%d+)/([^/]*)/(.*)')
  -- A refresh may share only a load that began after it did.
  local stamp = writer == server and (not forced or isForced(loader)) and (forced and began or ended)
  local asOf, rounding = stamp and tonumber(stamp), string.sub(now, 1, 1) == '0' and 1000 or 0
  -- A rounded clock cannot tell what a precise one saw in the same millisecond from what came before.
  if asOf and rounding > 0 and string.sub(stamp, 1, 1) ~= '0' then asOf = asOf - asOf % rounding end
  if asOf and asOf > since and asOf <= tonumber(now) then
    if kind == 'first failure' then
      failedBefore = true
    elseif kind ~= 'stored' then
      return {kind, rejected, ttl or -2, detail, now + 0, now - asOf + rounding}
    elseif forced and value then
      return {'found', value, ttl, '', now + 0, now - asOf + rounding}
    end
  end
end

-- With the time in it, a delayed copy of this call cannot bring a revoked lease back.
local fresh, granted = token .. '-' .. now, failedBefore and 'granted after a failure' or 'granted'
local taken = redis.pcall('SET', KEYS[2], server .. '/' .. fresh, 'NX', 'PX', ARGV[3])
if taken and taken.ok then return {granted, rejected, ttl or -2, fresh, now + 0} end

-- A full Redis lets a script go on once it has written. Leases expire, so they can have that room.
local other, awaited = holder(KEYS[2])
local left = redis.call('PTTL', KEYS[2])
if left > 0 then
  redis.call('PEXPIRE', KEYS[2], left)
else
  redis.call('DEL', KEYS[2])
end

if other and string.sub(other, 1, #token) == token then
  token = other -- the client sent this twice
elseif other and left > 0 and (not forced or isForced(other)) then -- a refresh waits only for another
  if not awaited then redis.call('APPEND', KEYS[2], '!') end
  return {'held', rejected, left, '', now + 0}
else
  token = fresh
end
redis.call('SET', KEYS[2], server .. '/' .. token .. (awaited and '!' or ''), 'PX', ARGV[3])
return {granted, rejected, ttl or -2, token, now + 0}
