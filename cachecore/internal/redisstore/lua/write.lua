-- Sets or deletes entries and revokes their leases, if every entry is as expected.
-- Returns the revoked tokens and then its position, or if an entry differed only the caller's ticket.
-- KEYS: entry and lease, for each change.
-- ARGV: size limit, wake channel, then for each change: action, value, lifetime, expected digest or ''.
-- A ticket may follow.
-- The value of a 'disinherit' is the positions of the writer's changes.
-- It follows RefuseLate.
local count = #KEYS / 2
local ticket = #ARGV == 4 * count + 5 and ARGV[4 * count + 3] or ''
local holdsReservation = (tonumber(ticket) or 0) > arrived
local function isExpected(i) return ARGV[4 * i + 2] ~= '' end
local function isStored(i) return ARGV[4 * i - 1] == 'set' or ARGV[4 * i - 1] == 'expire' end

-- Whoever holds a reservation waits for no other, so no two wait for each other.
if not holdsReservation and ticket ~= 'ignore' and isReserved(count, isStored) then
  return redis.error_reply('RESERVED another writer goes first')
end
for i = 1, count do
  if isExpected(i) and ARGV[4 * i + 2] ~= digest((fetch(KEYS[2 * i - 1], ARGV[1]))) then
    if holdsReservation then return {ticket} end
    if ticket ~= 'wanted' or isReserved(count, isExpected) then return {''} end
    local made, granted = pcall(reserve, count, isExpected)
    return {made and granted or ''}
  end
end
-- A full Redis refuses only a script's first write. So new values come first, and then all or nothing is changed.
for i = 1, count do
  if ARGV[4 * i - 1] == 'set' then storeUnlessFull(KEYS[2 * i - 1], ARGV[4 * i], ARGV[4 * i + 1]) end
end
-- Mostly no key has a lease, and one command shows that for a run of them.
local function mayHaveLeases()
  if isCluster or count == 1 or count > 1000 then return true end
  local leases = {}
  for i = 1, count do leases[i] = KEYS[2 * i] end
  return redis.call('EXISTS', unpack(leases)) > 0
end
local revoked, revokes = {}, mayHaveLeases()
for i = 1, count do
  local action = ARGV[4 * i - 1]
  if action == 'expire' then
    redis.call('DEL', KEYS[2 * i - 1]) -- a full Redis lets a script go on once it has written
    store(KEYS[2 * i - 1], ARGV[4 * i], ARGV[4 * i + 1])
  elseif action == 'delete' then
    redis.call('UNLINK', KEYS[2 * i - 1])
  elseif action == 'disinherit' and not hasCopied(ARGV[4 * i]) and
      redis.pcall('GETRANGE', KEYS[2 * i - 1], 4, 11) ~= server then
    redis.call('UNLINK', KEYS[2 * i - 1])
  end
  revoked[i] = revokes and action ~= 'check' and action ~= 'disinherit' and revoke(KEYS[2 * i], ARGV[2]) or ''
end
if tonumber(ticket) then redis.pcall('ZREMRANGEBYSCORE', reserved, ticket, ticket) end
revoked[count + 1] = position()
return revoked
