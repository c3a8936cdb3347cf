// Package coherence makes a write or an invalidation in this process's levels, tells the other
// replicas of it, and applies what they tell.
package coherence

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/failover"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
	"github.com/cachetier/cachetier/cachecore/internal/spread"
)

// closingGrace is how long a cache that closes works on invalidations that are still to be made.
const closingGrace = 2 * time.Second

// Options configures a Replica.
type Options[V any] struct {
	// Calls ends first when the cache closes, and Background after Close.
	Calls, Background *life.Span
	Levels            *levels.Stack[V]
	// Codec is for values that the channel carries.
	Codec *entry.Codec[V]
	// Group is the same for the replicas of one cache.
	Group string
}

// Replica is one process's part in keeping a cache coherent.
type Replica[V any] struct {
	Options[V]
	// Channel is nil until Join.
	Channel *channel.Channel
	Replay  *failover.Replay[V]
	// branches is nil unless the channel is on the Cluster of a level.
	branches        *spread.Spread
	sends, receives bool
	// sharedNames are the external levels that other processes use too.
	sharedNames []string
	// spareNames stand for the spare tag ledgers of those, which earlier releases do not write.
	spareNames    []string
	announcements *batch.Batcher[int, string, error]
	sets          *batch.Batcher[struct{}, *queuedSet[V], error]
	// setsUnderWay counts only on a Cluster.
	setsUnderWay atomic.Int32
	receiver     *receiver[V]
	// unannounced are changes whose message failed, and unmade are invalidations that are to be repeated.
	unannounced, unmade *backlog.Backlog
}

// New returns a Replica with no channel.
func New[V any](options Options[V]) *Replica[V] {
	r := &Replica[V]{Options: options, sets: newSetBatcher[V]()}
	for _, l := range r.Levels.External {
		if !l.Private {
			r.sharedNames = append(r.sharedNames, l.Name)
		}
		if l.Redis != nil && l.Redis.HasSpares() {
			r.spareNames = append(r.spareNames, sparesOf(l.Name))
		}
	}
	r.announcements = batch.New[int, string, error](batch.Options{
		AtOnce: batch.Overlap, MaxSize: keysPerAnnouncement,
	})
	r.unannounced = backlog.New(r.Background, r.announceAgain, r.Levels.Report)
	r.unmade = backlog.New(r.Background, r.invalidateAgain, r.Levels.Report)
	r.Replay = &failover.Replay[V]{Life: r.Background, Levels: r.Levels, Unmade: r.unmade}
	return r
}

func sparesOf(level string) string { return level + "#spares" }

// Join joins a channel, and returns after the first attempt. onLease applies a message about a
// lease that the replicas keep in memory. If it is nil, the replica only sends.
func (r *Replica[V]) Join(options channel.Options, sends bool, onLease func(channel.Message)) {
	options.ID, r.sends, r.receives = channel.NewID(), sends, onLease != nil
	if sends {
		r.Replay.Unannounced = r.unannounced
	}
	if r.receives {
		r.Levels.Memory.TrustUntil(0)
		r.Levels.ForgetPrivate() // what an earlier process left there has missed messages
		r.receiver = newReceiver(r, onLease)
		options.Receiver = r.receiver
	}
	options.OnError = func(err error) { r.Levels.Report(errs.Unavailable("channel", err)) }
	r.Replay.Attach(&options)
	if l := r.levelOn(options.Shards.Client); l != nil && spread.Possible(&options) {
		r.branches = spread.New(spread.Options{
			Options: options, KeyPrefix: l.Prefix + ":", Trust: r.Levels.Memory.TrustByShard,
		})
		r.Channel = r.branches.Trunk
		r.branches.Join()
		return
	}
	r.Channel = channel.New(options)
	r.Channel.Join()
}

// levelOn returns the deepest level on a client, or nil. Without one, only the channel puts writes in one order.
func (r *Replica[V]) levelOn(client redis.UniversalClient) *redisstore.Store {
	for _, l := range slices.Backward(r.Levels.External) {
		if l.Redis != nil && l.Redis.Shards.Client == client {
			return l.Redis
		}
	}
	return nil
}

// Status is that of the channel with its branches, or zero if there is none.
func (r *Replica[V]) Status() channel.Status {
	if r.branches != nil {
		return r.branches.Status()
	}
	return r.Channel.Status()
}

// Close leaves the channel, after a last attempt at what is still to be done.
func (r *Replica[V]) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), closingGrace)
	defer cancel()
	backlogs := []*backlog.Backlog{r.unmade, r.unannounced}
	if r.receiver != nil {
		backlogs = slices.Concat(backlogs, r.receiver.backlogs)
	}
	for _, b := range backlogs {
		b.Flush(ctx)
	}
	if r.branches != nil {
		r.branches.Close()
	} else if r.Channel != nil {
		r.Channel.Close()
	}
}
