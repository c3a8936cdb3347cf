-- Returns at most limit + 1 bytes of an entry and its lifetime, or nothing where there is none.
-- A third result says that the verdict on the entry's master is still out.
local function fetch(key, limit)
  local ttl = redis.call('PTTL', key)
  if ttl == -2 then return end
  local value = redis.pcall('GETRANGE', key, 0, limit)
  -- A key of another type reads as a broken record: it is reported, and replaced by a load.
  if type(value) ~= 'string' then return '\255CT', ttl end
  if string.sub(value, 1, 4) == '\255CT\1' then
    local writer = string.sub(value, 5, 12)
    if writer == '\0\0\0\0\0\0\0\0' then writer = needsMark and noMark or server end
    local fate = writer ~= server and verdict(writer)
    if fate == 'void' or fate == 'undecided' then return nil, nil, fate == 'undecided' end
  end
  return value, ttl
end

-- Is fetch, but where the caller has no room for the entry, or must ask again, it also returns the reply that says so.
-- A room of 0 is enough for any.
local function fetchWithin(key, limit, room)
  local value, ttl, undecided = fetch(key, room == '0' and limit or room)
  if undecided then return nil, nil, {'undecided', '', 0} end
  return value, ttl, room ~= '0' and value and #value > tonumber(room) and {'large', '', redis.call('STRLEN', key)}
end

local function digest(value)
  return value and redis.sha1hex(value) or 'absent'
end

-- A ttl of 0 is no expiry, and -1 keeps the one that the key has.
local function store(key, value, ttl)
  if server ~= '' then value = string.sub(value, 1, 4) .. server .. string.sub(value, 13) end
  if ttl == '0' then
    redis.call('SET', key, value)
  elseif ttl == '-1' then
    redis.call('SET', key, value, 'KEEPTTL')
  else
    redis.call('SET', key, value, 'PX', ttl)
  end
end

-- Is store for a value that a full Redis must refuse. It has to be the script's first write.
local function storeUnlessFull(key, value, ttl)
  if fullError then error(fullError) end
  store(key, value, ttl)
end

-- Returns the time as text, which Lua would otherwise round when it is joined to more. No two scripts
-- on a lease get the same. So a rounded clock counts on within its millisecond, and its text starts with a 0.
local function microseconds(lease)
  local now, rounded = serverTime(lease)
  if not rounded then return string.format('%.0f', now) end
  local latest = beside(lease, 'tick')
  now = math.max(now, (redis.call('GET', latest) or 0) + 1)
  now = string.format('0%.0f', now)
  redis.call('SET', latest, now, 'PX', 2)
  return now
end

-- A lease reads "server/token", with "!" appended once somebody waits for it.
local function holder(lease)
  local writer, token, awaited = string.match(redis.call('GET', lease) or '', '^(%x*)/([^!]*)(!?)')
  if writer == server then return token, awaited == '!' end
end

local function isForced(token)
  return string.sub(token, 1, 1) == '*'
end

local function endLease(lease, awaited, wake)
  redis.call('DEL', lease)
  if awaited then redis.call('PUBLISH', wake, lease) end
end

local function revoke(lease, wake)
  if redis.call('EXISTS', lease) == 0 then return end
  local token, awaited = holder(lease)
  endLease(lease, awaited, wake)
  return token
end
