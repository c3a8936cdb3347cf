package coherence

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// Where the only external level is on the channel's server, sets and their message take one round trip. Concurrent
// sets share that, and so the delivery to each replica and each answer.

// setsPatience is how long a batch that waits for a slow replica may hold up the next.
const setsPatience = 20 * time.Millisecond

// queuedSet is a set that waits for its batch.
type queuedSet[V any] struct {
	levels.Write[V]
	written sync.WaitGroup
}

func newSetBatcher[V any]() *batch.Batcher[struct{}, *queuedSet[V], error] {
	return batch.New[struct{}, *queuedSet[V], error](batch.Options{
		AtOnce: batch.Overlap, MaxSize: redisstore.SetsPerScript, Patience: setsPatience,
	})
}

func (r *Replica[V]) announcesBehindWrites() bool {
	if !r.sends || !r.Levels.WritesTogether() {
		return false
	}
	shards := r.Levels.External[0].Redis.Shards
	return shards.Client == r.Channel.Shards.Client && shards.KeepsOrder() && (r.branches != nil || !shards.IsCluster())
}

// maySetWithOthers is false for a caller with a deadline, which a batch cannot keep to.
func (r *Replica[V]) maySetWithOthers(ctx context.Context, stored *record.Record) bool {
	_, hasDeadline := ctx.Deadline()
	return r.announcesBehindWrites() && !hasDeadline &&
		len(stored.Tags) == 0 && len(stored.Payload) <= redisstore.SmallWrite
}

func (r *Replica[V]) setWithOthers(ctx context.Context, key string, e entry.Entry[V], stored *record.Record) error {
	if r.branches != nil {
		return r.setOnCluster(ctx, key, e, stored)
	}
	own := &queuedSet[V]{Write: levels.Write[V]{Key: key, Entry: e, Record: stored}}
	own.written.Add(1)
	shared, _ := r.sets.Add(struct{}{}, own, r.runSets)
	err := cmp.Or(shared.Await(ctx))
	own.written.Wait() // a write may not take effect after its caller has returned
	return errors.Join(own.Err, err)
}

// setOnCluster sends the message behind a lone set. Several gain more by the batches that each shard has.
func (r *Replica[V]) setOnCluster(ctx context.Context, key string, e entry.Entry[V], stored *record.Record) error {
	defer r.setsUnderWay.Add(-1)
	if r.setsUnderWay.Add(1) > 1 {
		return errors.Join(r.Levels.Write(ctx, key, e, stored), r.Announce(ctx, key))
	}
	own := &levels.Write[V]{Key: key, Entry: e, Record: stored}
	err := r.SetTogether(ctx, []*levels.Write[V]{own})
	return errors.Join(own.Err, err)
}

func (r *Replica[V]) runSets(queued []*queuedSet[V]) error {
	ctx, writes := r.Calls.Context(), make([]*levels.Write[V], len(queued))
	for i := range queued {
		writes[i] = &queued[i].Write
	}
	return r.ChangeAndAnnounce(ctx, keysOf(writes), func(follower *shard.Follower) bool {
		r.Levels.WriteTogether(ctx, writes, redisstore.Together{Follower: follower, Impatient: true})
		for _, one := range queued {
			one.written.Done()
		}
		return !errors.Is(writes[0].Err, redisstore.ErrReserved)
	})
}

// SetTogether is Set for the writes of [levels.Stack.WriteTogether]. It returns the failure to announce them.
func (r *Replica[V]) SetTogether(ctx context.Context, writes []*levels.Write[V]) error {
	return r.ChangeAndAnnounce(ctx, keysOf(writes), func(follower *shard.Follower) bool {
		r.Levels.WriteTogether(ctx, writes, redisstore.Together{Follower: follower})
		return true
	})
}

func keysOf[V any](writes []*levels.Write[V]) []string {
	keys := make([]string, len(writes))
	for i, w := range writes {
		keys[i] = w.Key
	}
	return keys
}

// Change changes keys in all of this process's levels, and reports whether it may have. The follower, unless it is
// nil, is for its call to Redis.
type Change func(*shard.Follower) (mayHaveChanged bool)

// ChangeAndAnnounce calls change once, and tells the other replicas. It returns the failure of that.
func (r *Replica[V]) ChangeAndAnnounce(ctx context.Context, keys []string, change Change) error {
	m := r.addressed(channel.Message{Op: channel.DropKeys, Names: keys})
	began, called, changed := r.Levels.Clock.Now(), false, false
	if r.announcesBehindWrites() && m.Size() <= channel.MaxSize {
		lastMove, publishBehind := r.Replay.LastMove(), r.Channel.PublishBehind
		if r.branches != nil {
			publishBehind = r.branches.PublishBehind
		}
		err := publishBehind(ctx, m, func(follower *shard.Follower) { called, changed = true, change(follower) })
		if !errors.Is(err, channel.ErrUnconfirmed) && r.Replay.LastMove() == lastMove {
			return channelFailure(ctx, err)
		}
	}
	if !called {
		changed = change(nil)
	}
	if !changed {
		return nil
	}
	return r.announce(ctx, backlog.Invalidation{Keys: keys}, began)
}
