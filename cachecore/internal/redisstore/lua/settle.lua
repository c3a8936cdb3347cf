-- Ends a lease, and stores a value under it. Returns whether the lease was still held.
-- KEYS: entry, lease.
-- ARGV: size limit, token, wake channel, value or '', its lifetime, digest of an entry to retire or ''.
local held = holder(KEYS[2]) == ARGV[2]
-- The lease must end even if Redis refuses the value.
local stored = held and ARGV[4] ~= '' and pcall(store, KEYS[1], ARGV[4], ARGV[5])
if not stored and ARGV[6] ~= '' and ARGV[6] == digest((fetch(KEYS[1], ARGV[1]))) then
  redis.call('DEL', KEYS[1])
end
if not held then return 0 end
revoke(KEYS[2], ARGV[3])
if ARGV[4] ~= '' and not stored then return redis.error_reply('ERR the entry was refused: is Redis out of memory?') end
return 1
