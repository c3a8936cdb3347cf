package channel

import "github.com/redis/go-redis/v9"

// The members are a sorted set, scored by the end of each membership on Redis's own clock.
// "#since" holds the set's birth, negated: a young set may have lost members that still trust
// themselves. Pruning comes first because a script that has written may go on when Redis is full.
const openMembers = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now)
redis.call('ZADD', KEYS[1], 'NX', -now, '#since')
redis.call('PEXPIRE', KEYS[1], 60000)
`

// beatSource follows a failover.Prelude.
// ARGV: inbox, heartbeat, member or ”, membership lifetime. Returns the number of members, and the server.
const beatSource = openMembers + `
if ARGV[3] ~= '' then redis.call('ZADD', KEYS[1], now + ARGV[4], ARGV[3]) end
redis.call('PUBLISH', ARGV[1], ARGV[2])
return {redis.call('ZCARD', KEYS[1]) - 1, tonumber(server, 16) or 0}`

var (
	// ARGV: channel, message, membership lifetime. Returns each member and the milliseconds it has left.
	publishScript = redis.NewScript(openMembers + `
redis.call('PUBLISH', ARGV[1], ARGV[2])
local members = redis.call('ZRANGE', KEYS[1], 0, -1, 'WITHSCORES')
members[2] = ARGV[3] - members[2]
for i = 2, #members, 2 do members[i] = members[i] - now end
return members`)

	// ARGV: member, channel, message.
	leaveScript = redis.NewScript(`
redis.call('ZREM', KEYS[1], ARGV[1])
return redis.call('PUBLISH', ARGV[2], ARGV[3])`)
)

// forgotten stands, in publishScript's reply, for members that a young set may have lost.
const forgotten = "#since"
