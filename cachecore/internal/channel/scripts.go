package channel

import (
	"strings"

	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// OpenSubscribers starts each script that reads them. They are a sorted set, scored by the end of each
// registration on Redis's own clock. "#since" holds the set's birth, negated: a young set may have lost
// subscribers, to a restart, a flush or eviction. Pruning comes first because a script that has written may go on
// when Redis is full.
const OpenSubscribers = `
local now = math.floor(serverTime(KEYS[1]) / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now)
redis.call('ZADD', KEYS[1], 'NX', -now, '#since')
redis.call('PEXPIRE', KEYS[1], 60000)
`

// BeatSource follows the server's mark. Its ARGV are the inbox, the heartbeat, the subscriber or
// nothing, and the registration's lifetime. It returns the subscribers, the server, and the heartbeat's receivers.
const BeatSource = OpenSubscribers + beatBody

const beatBody = beatSteps + `
return reply`

const beatSteps = `
if ARGV[3] ~= '' then redis.call('ZADD', KEYS[1], now + ARGV[4], ARGV[3]) end
local receivers = redis.call('PUBLISH', ARGV[1], ARGV[2])
local reply = {redis.call('ZCARD', KEYS[1]) - 1, tonumber(server, 16) or 0, receivers}`

// PublishSource takes as ARGV the channel, the message, the registration's lifetime, and a count of bare
// keys with the keys. It returns the message's receivers and the milliseconds for which the set is
// still young, and then each subscriber with the milliseconds that it has left.
const PublishSource = OpenSubscribers + publishBody

const publishBody = `
local receivers = redis.call('PUBLISH', ARGV[1], ARGV[2])
for i = 5, 4 + ARGV[4] do redis.call('PUBLISH', ARGV[1], ARGV[i]) end
local subscribers = redis.call('ZRANGE', KEYS[1], 0, -1, 'WITHSCORES')
subscribers[1], subscribers[2] = receivers, ARGV[3] - subscribers[2]
for i = 2, #subscribers, 2 do subscribers[i] = subscribers[i] - now end
return subscribers`

// LeaveSource takes as ARGV the subscriber, the channel and the message.
const LeaveSource = `
redis.call('ZREM', KEYS[1], ARGV[1])
return redis.call('PUBLISH', ARGV[2], ARGV[3])`

// scripts are those of one kind of subscriber.
type scripts struct {
	keys                          []string
	beat, publish, ordered, leave *shard.Script
}

func scriptsOf(o *Options) scripts {
	keys, opening, beatSource, leaveSource := []string{SubscribersKey(o.Name)}, OpenSubscribers, beatBody, LeaveSource
	if o.Tracking.keyed() {
		keys, opening = KeyedKeys(o.Name), opening+openBoth
		beatSource, leaveSource = registerInBoth+beatSource, leaveBoth+leaveSource
	}
	if o.Kin != nil {
		keys = append(keys, o.Kin.key(o.Name))
		beatSource, leaveSource = registerKin+beatSteps+countKin, leaveKin+leaveSource
	}
	script := func(source string) *shard.Script {
		return shard.NewScript(strings.ReplaceAll(source, "'PUBLISH'", "'"+o.PublishCommand()+"'"))
	}
	return scripts{
		keys:    keys,
		beat:    script(redisnode.Clock + o.Shards.Mark(o.ServerMark) + opening + beatSource),
		publish: script(redisnode.Clock + opening + publishBody),
		ordered: script(redisnode.Clock + shard.RefuseLate + opening + publishBody),
		leave:   script(leaveSource),
	}
}
