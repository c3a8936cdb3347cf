-- Invalidates tags. KEYS: ledger. ARGV: how many tags to remember, how many on a full Redis, then tags.
-- With no ledger, no tagged entry is valid, and the next ledger has another epoch.
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
local clock = latest() + 1
local isCopied = hasSpares and copied() == clock - 1
local remembered = tonumber(ARGV[1])
if type(redis.pcall('ZADD', KEYS[1], clock, ':' .. ARGV[3])) == 'table' then
  -- A full Redis lets a script go on once it has written. A ledger that is not small then keeps its size.
  remembered = math.max(redis.call('ZCARD', KEYS[1]) - 2, tonumber(ARGV[2]))
  redis.call('ZREM', KEYS[1], '#none')
end
for i = 3, #ARGV do redis.call('ZADD', KEYS[1], clock, ':' .. ARGV[i]) end

-- Ranks 0 and 1 are the epoch and the floor. Forgotten tags raise the floor, which stands for every tag.
local last = redis.call('ZCARD', KEYS[1]) - 1 - remembered
if last >= 2 then
  local floor = redis.call('ZRANGE', KEYS[1], last, last, 'WITHSCORES')[2]
  redis.call('ZREMRANGEBYRANK', KEYS[1], 2, last)
  redis.call('ZADD', KEYS[1], '-' .. floor, '#floor')
end
if isCopied then redis.call('ZADD', KEYS[1], clock, '#copied') end
return 1
