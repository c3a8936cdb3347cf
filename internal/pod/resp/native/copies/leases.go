package copies

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const (
	// leasedDatabases are those in which a change ends a lease.
	leasedDatabases = 16
	namesAtOnce     = 1000
)

// Leases is the keyspace as backend.Leases. They live on the channel, so Redis holds nothing for them,
// and they are the engine's own but for the fill, which must be a plain SET.
type Leases struct {
	Strings
	cachecore.MirrorLeases[Copy]
}

// Acquire returns the value, or a token. While another holds the lease, it waits.
func (l Leases) Acquire(ctx context.Context, name string) (cachecore.Result[item.Item], string, error) {
	return l.acquire(ctx, name, true)
}

// TryAcquire is Acquire, but returns ErrNotFound where that would wait.
func (l Leases) TryAcquire(ctx context.Context, name string) (cachecore.Result[item.Item], string, error) {
	return l.acquire(ctx, name, false)
}

func (l Leases) acquire(ctx context.Context, name string, wait bool) (cachecore.Result[item.Item], string, error) {
	result, readErr := l.Lookup(ctx, name)
	if !errors.Is(readErr, cachecore.ErrNotFound) {
		return result, "", readErr
	}
	if state, _ := place(name); state.DB >= leasedDatabases {
		return result, "", fmt.Errorf("%w: only databases 0 to %d have leases", cachecore.ErrInvalidKey, leasedDatabases-1)
	}
	if need := l.Untracked(); need != "" {
		return result, "", fmt.Errorf("%w: leases need %s, which the tier lacks on its Redis", cachecore.ErrUnavailable, need)
	}
	token, err := l.MirrorLeases.Acquire(ctx, name, wait, func() bool {
		result, readErr = l.Lookup(ctx, name)
		return !errors.Is(readErr, cachecore.ErrNotFound)
	})
	if token == "" && err == nil {
		result.Source = cachecore.Shared
		return result, "", readErr
	}
	return cachecore.Result[item.Item]{}, token, err
}

var errWatchFailed = errors.New("a watched key has changed")

// Fill stores a value if the key has not changed since Acquire.
func (l Leases) Fill(
	ctx context.Context, name, token string, value item.Item, lifetime time.Duration, tags ...string,
) error {
	if len(tags) > 0 {
		return errNoTags
	}
	state, key := place(name)
	link, err := l.Redis.Borrow(ctx, state)
	if err != nil {
		return err
	}
	// Each DEL on a pod that has just subscribed stops every fill, for up to a lease's lifetime.
	err = errWatchFailed
	for giveUp := time.Now().Add(2 * l.plan.Herd.LeaseTTL); errors.Is(err, errWatchFailed) && time.Now().Before(giveUp); {
		err = l.fillOn(ctx, link, name, token, setCommand(key, value, lifetime))
	}
	link.Release()
	if errors.Is(err, errWatchFailed) {
		return cachecore.ErrLeaseLost
	} else if err != nil {
		return err
	}
	return l.Settle(ctx, writesOf(name), false)
}

// readClock sets now to Redis's clock, in Unix milliseconds. Without TIME, it sees how long the last of KEYS would
// have to live, and leaves it absent.
const readClock = redisnode.Clock + `
local now = serverTime(KEYS[#KEYS]) / 1000
if fullError then return fullError end
`

// unlessLate runs the command in ARGV, up to a deadline in Unix milliseconds that comes before it.
const unlessLate = readClock + `
if now > tonumber(ARGV[1]) then return false end
return redis.call(unpack(ARGV, 2))`

// fillOn has the renewal, which goes through the channel, show that the lease holds up to the WATCH. Redis shows it
// from then on, for as long as the other pods remember the lease.
func (l Leases) fillOn(ctx context.Context, link *upstream.Link, name, token string, set []string) error {
	key := set[1]
	clockKey := l.OwnPrefix + "#clock" + cachecore.SlotTag(cachecore.SlotOf(key))
	now, err := lastReply(link, []string{"WATCH", key}, []string{"WATCH", l.fillsKey()},
		[]string{"EVAL", readClock + "return now", "1", clockKey})
	if err != nil {
		return err
	}
	if err := l.Renew(ctx, name, token); err != nil {
		_, _ = lastReply(link, []string{"UNWATCH"}) // which otherwise breaks the link
		return err
	}
	deadline := now.Number + l.plan.Herd.LeaseTTL.Milliseconds()
	store := append([]string{"EVAL", unlessLate, "2", key, clockKey, strconv.FormatInt(deadline, 10)}, set...)
	switch stored, err := lastReply(link, []string{"MULTI"}, store, []string{"EXEC"}); {
	case err != nil:
		return err
	case stored.Kind == '_':
		return errWatchFailed
	case stored.Items[0].Kind == '_':
		return cachecore.ErrLeaseLost
	case stored.Items[0].Failed():
		return upstream.Unavailable(stored.Items[0].Err())
	default:
		return nil
	}
}

// lastReply sends commands together. If one fails it breaks the link, which ends a WATCH or MULTI.
func lastReply(link *upstream.Link, commands ...[]string) (reply wire.Reply, err error) {
	for _, command := range commands {
		link.SendWords(command...)
	}
	link.Flush()
	for range commands {
		if reply, err = link.Receive(); err == nil {
			err = reply.Err()
		}
		if err != nil {
			link.Break()
			return reply, upstream.WriteFailure(err)
		}
	}
	return reply, nil
}

// fillsKey never exists. Every fill watches it, so to touch it stops those that are under way in its database.
func (k *Keyspace) fillsKey() string { return k.ChannelName + "#fills" }

// touch changes each key that is absent, and leaves it absent. ARGV are the keys' databases.
// A full Redis lets a script go on once it has written, so the first DEL is not in vain.
const touch = `
for i, key in ipairs(KEYS) do
  redis.call('SELECT', ARGV[i])
  if redis.call('EXISTS', key) == 0 then
    redis.call('DEL', key)
    redis.call('SET', key, '')
    redis.call('DEL', key)
  end
end`

// BeforeDelete ends the leases on keys that are about to be deleted. A leased key is absent, so Redis
// would neither announce its deletion nor fail a WATCH on it. If Redis fails here, so will the deletion.
func (k *Keyspace) BeforeDelete(ctx context.Context, names []string) {
	for _, earlier := range k.predecessors() {
		earlier.BeforeDelete(ctx, names)
	}
	if len(names) > 0 && k.Untracked() == "" && !k.Mirror.Leases().HeardAll() {
		for part := range slices.Chunk(names, namesAtOnce) {
			_ = k.Mirror.Leases().Revoke(ctx, part)
		}
		state, _ := place(names[0])
		k.channel.Eval(ctx, touch, []string{k.fillsKey()}, state.DB)
	}
	k.BeforeScript(ctx, names)
}

// BeforeScript is BeforeDelete for the keys of a script, as far as this pod has heard of their leases.
func (k *Keyspace) BeforeScript(ctx context.Context, names []string) {
	for _, earlier := range k.predecessors() {
		earlier.BeforeScript(ctx, names)
	}
	for part := range slices.Chunk(k.claims.among(names), k.keysAtOnce()) {
		var databases []any // as go-redis takes them
		for _, name := range part {
			state, _ := place(name)
			databases = append(databases, state.DB)
		}
		k.channel.Eval(ctx, touch, keysOf(part), databases...)
	}
}

// BeforeFlush is BeforeDelete for every key.
func (k *Keyspace) BeforeFlush(ctx context.Context) {
	for _, earlier := range k.predecessors() {
		earlier.BeforeFlush(ctx)
	}
	if id := k.Redis.Known(); id != nil && id.Untracked == "" && !k.Mirror.Leases().HeardAll() {
		_ = k.Mirror.ForgetEverywhere(ctx)
		var databases []any
		for db := range min(id.ChannelDB+1, leasedDatabases) {
			databases = append(databases, db)
		}
		k.channel.Eval(ctx, touch, slices.Repeat([]string{k.fillsKey()}, len(databases)), databases...)
	}
	k.BeforeScript(ctx, k.claims.all())
}
