-- The clock of a ledger's last invalidation.
local function latest() return tonumber(redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]) end

-- The clock up to which the spares have been told of every invalidation.
local function copied() return tonumber(redis.call('ZSCORE', KEYS[1], '#copied') or 0) end

