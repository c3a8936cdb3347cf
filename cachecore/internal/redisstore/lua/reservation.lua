-- Reserved entries are a sorted set, scored by the end of each reservation, which is also its ticket.
-- Reservations only decide who goes first. So a failure here is none, and a writer may ignore them.
local reserved = isCluster and beside(KEYS[2], 'reserved') or reservedKey

-- Reports whether another's reservation covers one of the changes that `concerns` picks.
local function isReserved(count, concerns)
  if not isCluster and redis.pcall('EXISTS', reserved) ~= 1 then return false end
  for i = 1, count do
    local set = isCluster and i > 1 and beside(KEYS[2 * i], 'reserved') or reserved
    if concerns(i) and (tonumber(redis.pcall('ZSCORE', set, KEYS[2 * i - 1])) or 0) > arrived then return true end
  end
  return false
end

-- Returns the ticket.
local function reserve(count, concerns)
  local ticket = string.format('%.0f', arrived + reservationTime * 1000)
  -- A full Redis lets a script go on once it has written.
  redis.call('ZREMRANGEBYSCORE', reserved, 0, string.format('%.0f', arrived))
  for i = 1, count do
    if concerns(i) then redis.call('ZADD', reserved, ticket, KEYS[2 * i - 1]) end
  end
  redis.call('PEXPIRE', reserved, reservationTime)
  return ticket
end

