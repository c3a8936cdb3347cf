-- Ends a lease, and stores a value under it. Returns the time if the lease was still held, or else 0,
-- and then its position.
-- KEYS: entry, lease, outcome.
-- ARGV: size limit, token, wake channel, value or '', its lifetime, digest of an entry to retire or '',
--       then the outcome's kind or '', detail and lifetime.
local token, awaited = holder(KEYS[2])
local held, value, now = token == ARGV[2], ARGV[4], microseconds(KEYS[2])
if not held and value ~= '' then
  -- A record's random bytes show that the client sent this twice.
  if string.sub(fetch(KEYS[1], 20) or '', 13, 20) == string.sub(value, 13, 20) then return {now + 0, position()} end
end
-- The lease must end even if Redis refuses the value.
local stored = held and value ~= '' and pcall(storeUnlessFull, KEYS[1], value, ARGV[5])
if not stored and ARGV[6] ~= '' and ARGV[6] == digest((fetch(KEYS[1], ARGV[1]))) then
  redis.call('DEL', KEYS[1])
end
if not held then return {0, position()} end
endLease(KEYS[2], awaited, ARGV[3])

local refused = value ~= '' and not stored
local kind = refused and 'unstored' or ARGV[7]
-- After a first failure or a refresh, some replica may be about to ask without having said so.
if kind ~= '' and (awaited or kind == 'failure' or isForced(token)) then
  redis.call('SET', KEYS[3], table.concat({server, token, now, kind, ARGV[8]}, '/'), 'PX', ARGV[9])
end
if refused then return redis.error_reply('OOM the entry was refused: is Redis out of memory?') end
return {now + 0, position()}
