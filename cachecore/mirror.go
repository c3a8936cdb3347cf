package cachecore

import (
	"cmp"
	"context"
	"errors"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
)

// Mirror is for servers. It keeps copies of what a Redis holds for other programs, which go on
// writing there. Redis names the keys that change, on the channel's subscription, so flights, fences
// and [ChannelOptions.MaxStaleness] work as in a [Cache].
type Mirror[V any] struct {
	cache   *Cache[V]
	options MirrorOptions[V]
	// Concurrent callers share a barrier that starts after they have called. The key is whether it is for the others too.
	barriers *batch.Batcher[bool, struct{}, error]
}

// MirrorOptions configures a Mirror.
type MirrorOptions[V any] struct {
	// Options must have a Store of memory alone, and a Channel on the mirrored server that sends and receives.
	Options[V]
	// Tracker makes the subscription. Its connections must speak RESP2, and have run
	// CLIENT TRACKING ON BCAST with a REDIRECT to themselves. It stays the caller's to close.
	Tracker redis.UniversalClient
	// CopiesOf returns the names and the tags of the copies that depend on Redis's keys.
	CopiesOf func(keys []string) (names, tags []string)
	// OnChange hears of changed keys once their copies are gone, or with none that any key may have
	// changed. It must not block.
	OnChange func(keys []string)
	// Sharded is for a [KeyedMirror] of one shard of a Cluster. Its clients lead to that shard's master, and the
	// channel's name has a [SlotTag] of that shard. The channel then uses SPUBLISH and SSUBSCRIBE.
	Sharded bool
}

// MembersKey is the one key that the channel keeps in Redis, unless it has a [KeyedMirror].
func (o ChannelOptions) MembersKey() string { return channel.SubscribersKey(o.Name) }

// NewMirror builds a Mirror, which the caller must Close. Like [New], it does not need Redis to be up.
func NewMirror[V any](options MirrorOptions[V]) (*Mirror[V], error) {
	return newMirror(options, func(*Mirror[V]) channel.KeyTracker { return nil })
}

func newMirror[V any](options MirrorOptions[V], keys func(*Mirror[V]) channel.KeyTracker) (*Mirror[V], error) {
	if err := options.complete(); err != nil {
		return nil, err
	}
	m := &Mirror[V]{options: options, barriers: batch.New[bool, struct{}, error](batch.Options{AtOnce: batch.Overlap})}
	track := func(c *Cache[V]) *channel.Tracking {
		m.cache = c
		return &channel.Tracking{
			Client: m.options.Tracker, Keys: keys(m), Sharded: m.options.Sharded,
			AllChanged: func() { m.options.OnChange(nil) },
			Changed: func(keys []string) {
				m.drop(keys)
				m.options.OnChange(keys)
			},
		}
	}
	if _, err := newCache(options.Options, formatOf(nil, nil, options.Size), track); err != nil {
		return nil, err
	}
	return m, nil
}

func (o *MirrorOptions[V]) complete() error {
	if err := o.Options.complete(); err != nil {
		return err
	}
	if o.OnChange == nil {
		o.OnChange = func([]string) {}
	}
	switch specs, err := o.Store.flatten(); {
	case err != nil:
		return err
	case len(specs) != 1 || specs[0].memory == nil:
		return invalidOptions("the Store of a Mirror is one memory level")
	case o.Channel.Client == nil || o.Channel.Role != SendAndReceive || o.Tracker == nil || o.CopiesOf == nil:
		return invalidOptions("a Mirror needs a Tracker, CopiesOf, and a Channel that sends and receives")
	default:
		return nil
	}
}

func (m *Mirror[V]) drop(keys []string) {
	names, tags := m.options.CopiesOf(keys)
	m.cache.levels.DropInMemory(backlog.Invalidation{Keys: names, Tags: tags})
}

// Close leaves the channel.
func (m *Mirror[V]) Close() error { return m.cache.Close() }

// Stats returns the current figures.
func (m *Mirror[V]) Stats() Stats { return m.cache.Stats() }

// Peek is [Cache.Peek].
func (m *Mirror[V]) Peek(name string) (Result[V], bool) { return m.cache.Peek(name) }

// PeekRun is [Cache.PeekRun].
func (m *Mirror[V]) PeekRun(values []V, names []string) []V { return m.cache.PeekRun(values, names) }

var errExpiredOnTheWay = errors.New("the shared copy had expired before the call began")

// Fetch returns a copy for each name. Those that are neither in memory nor being loaded take one call
// of load, which must read them all, in their order. The lifetimes that it sets count from before it was called.
// No copy is older than one before it. Where a Result has an Err there is no copy, and the caller should
// ask Redis itself.
func (m *Mirror[V]) Fetch(ctx context.Context, names []string, load BatchLoader[V]) ([]Result[V], error) {
	c := m.cache
	if err := c.checkLoad(load == nil, 0, names...); err != nil {
		return nil, err
	}
	began, loader := c.levels.Clock.Now(), load.forFlights(&c.options.Herd, 0)
	copying := func(ctx context.Context, inputs []flight.LoadInput[V]) ([]flight.LoadOutput[V], error) {
		outputs, err := loader(ctx, inputs)
		for i := range outputs {
			outputs[i].FromStart, outputs[i].Attributes.Fixed = true, outputs[i].Lifetime > 0
		}
		return outputs, err
	}
	order := m.beginOrder(names)
	defer order.end()
	answers, err := c.resolver.Resolve(ctx, flight.Request[V]{Goal: flight.Fresh, Load: copying}, names...)
	results := make([]Result[V], len(answers))
	for i, answer := range answers {
		if answer.Entry != nil && answer.Entry.FreshUntil <= began {
			answer = flight.Answer[V]{Err: errExpiredOnTheWay}
		}
		if !order.admits(answers[:i], answer) && answer.Err == nil {
			answer = flight.Answer[V]{Err: errOutOfOrder}
		}
		results[i] = withError(c.served(answer))
	}
	return results, err
}

// Settle follows a write to Redis. Once it has returned, this replica has no copy from before the call,
// and neither have the others, as far as the channel's mode promises.
func (m *Mirror[V]) Settle(ctx context.Context) error {
	return m.share(ctx, !m.options.Channel.Eventual)
}

// CatchUp is Settle for this replica alone.
func (m *Mirror[V]) CatchUp(ctx context.Context) error { return m.share(ctx, false) }

func (m *Mirror[V]) share(ctx context.Context, others bool) error {
	shared, _ := m.barriers.Add(others, struct{}{}, func([]struct{}) error {
		return m.barrier(m.cache.calls.Context(), others, nil)
	})
	return cmp.Or(shared.Await(ctx))
}

// barrier leaves a replica that may not have heard with no copies at all.
func (m *Mirror[V]) barrier(ctx context.Context, others bool, names []string) error {
	heard, err := m.cache.replica.Channel.Barrier(ctx, others, names)
	if !heard {
		m.Forget()
	}
	return err
}

// Forget drops this replica's copies, and keeps none of those that are being loaded.
func (m *Mirror[V]) Forget() {
	m.cache.levels.Memory.DropAll()
	m.options.OnChange(nil)
}

// MirrorLeases is [Leases] for values that their holder writes to Redis. They live on the channel.
// A lease is on the name of a copy, and ends when Redis announces a change to that.
type MirrorLeases[V any] struct{ mirror *Mirror[V] }

// Leases returns the mirror's leases.
func (m *Mirror[V]) Leases() MirrorLeases[V] { return MirrorLeases[V]{m} }

// Acquire returns a token, or none once hasValue reports true. While another holds the lease, it
// waits, or unless wait is set returns [ErrNotFound].
func (l MirrorLeases[V]) Acquire(ctx context.Context, name string, wait bool, hasValue func() bool) (string, error) {
	if err := l.mirror.cache.check(0, name); err != nil {
		return "", err
	}
	return l.mirror.cache.leases.AcquireUnless(ctx, name, wait, hasValue)
}

// Renew is [Leases.Renew].
func (l MirrorLeases[V]) Renew(ctx context.Context, name, token string) error {
	return l.mirror.cache.Leases().Renew(ctx, name, token)
}

// Release is [Leases.Release].
func (l MirrorLeases[V]) Release(ctx context.Context, name, token string) error {
	return l.mirror.cache.Leases().Release(ctx, name, token)
}

// Holder returns the token of the lease, as far as this replica has heard, or "".
func (l MirrorLeases[V]) Holder(name string) string { return l.mirror.cache.leases.Local.Holder(name) }

// Names returns the names that may have a lease, as far as this replica has heard.
func (l MirrorLeases[V]) Names() []string { return l.mirror.cache.leases.Local.Keys() }

// HeardAll is false while other replicas may know of leases that this one does not.
func (l MirrorLeases[V]) HeardAll() bool { return l.mirror.cache.leases.Local.HeardAll() }

// Revoke ends leases that only the other replicas have heard of.
func (l MirrorLeases[V]) Revoke(ctx context.Context, names []string) error {
	return l.mirror.barrier(ctx, true, names)
}

// Any reports whether there is a lease, as far as this replica has heard.
func (l MirrorLeases[V]) Any() bool { return l.mirror.cache.leases.Local.Held.Taken() > 0 }
