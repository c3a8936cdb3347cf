-- The steps of copying to the spares what earlier releases have invalidated in the first ledger alone.
-- KEYS: ledger. ARGV: the step, and its arguments.
local epoch = redis.call('ZSCORE', KEYS[1], '#epoch')
if not epoch then return {'', 0, 0} end
if ARGV[1] == 'forget' then
  redis.call('DEL', KEYS[1])
elseif ARGV[1] == 'done' and ARGV[2] == epoch then -- the epoch and the clock that 'list' gave
  redis.call('ZREM', KEYS[1], '#none') -- a full Redis lets a script go on once it has written
  redis.call('ZADD', KEYS[1], math.max(copied(), tonumber(ARGV[3])), '#copied')
elseif ARGV[1] == 'list' then
  -- Returns the epoch, the clock, whether the list lacks some, and the tags. It takes how many to list at most.
  local tags = redis.call('ZRANGE', KEYS[1], copied() + 1, '+inf', 'BYSCORE', 'LIMIT', 0, ARGV[2] + 1)
  local lacks = #tags > tonumber(ARGV[2]) or -tonumber(redis.call('ZSCORE', KEYS[1], '#floor')) > copied()
  return {epoch, latest(), lacks and 1 or 0, tags}
end
return {epoch, 0, 0}
