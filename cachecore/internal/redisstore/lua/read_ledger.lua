-- Returns the epoch and a clock: that of the latest invalidation of the given tags, or of any.
-- Between them is the epoch as an earlier master had it, if that one's entries count.
-- A fourth part says that the spares lack some invalidation.
-- KEYS: ledger. ARGV: epoch for a new ledger, the earlier master or '', then tags.
local epoch = redis.call('ZSCORE', KEYS[1], '#epoch')
if not epoch then
  redis.call('ZREM', KEYS[1], '#epoch') -- a full Redis lets a script go on once it has written
  redis.call('ZADD', KEYS[1], ARGV[1], '#epoch', 0, '#floor')
  epoch = redis.call('ZSCORE', KEYS[1], '#epoch')
end
local clock = -tonumber(redis.call('ZSCORE', KEYS[1], '#floor'))
local last = (hasSpares or #ARGV == 2) and latest()
if #ARGV == 2 then clock = math.max(clock, last) end
for i = 3, #ARGV do
  clock = math.max(clock, tonumber(redis.call('ZSCORE', KEYS[1], ':' .. ARGV[i]) or 0))
end
local inherited = ARGV[2] ~= '' and ARGV[2] ~= server and verdict(ARGV[2]) == 'kept'
local uncopied = hasSpares and last > copied() and 'uncopied' or nil
return {server .. epoch, inherited and (ARGV[2] == noMark and '' or ARGV[2]) .. epoch or '', clock, uncopied}
