// Package shards owns keyspace Native on a Redis Cluster: a copies.Keyspace for each master, and the way from a key
// to its shard. Each has its own connections, channel, barriers and part of the memory, so a shard that is down takes
// away only its own keys.
//
// Redis announces nothing when a slot moves, and the pods learn of it at different times. Three rules cover that:
//
//   - A heartbeat counts only while the master has lately confirmed its slots. So within the settling time, a pod
//     has either dropped what it held of a slot that has moved, or counts as cut off.
//   - For that time after it has seen a slot move, a pod holds nothing of it, and tells the former shard's pods of each
//     write too. If it cannot, the write waits until the time is over.
//   - A write's barrier counts only if the master has lately confirmed its slots.
package shards

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

const (
	// freshFor is how old the confirmation behind a heartbeat may be, and confirmedFor that behind a write.
	freshFor, confirmedFor = 400 * time.Millisecond, 2 * time.Second
	// settling is above freshFor and the 2 seconds for which a heartbeat makes writers wait.
	settling = 2500 * time.Millisecond
	// reviewInterval is for the masters that no heartbeat asks, and for the shards that have been replaced.
	reviewInterval = 250 * time.Millisecond
)

// Options is what a Cluster takes from its pod.
type Options struct {
	// Options is for each shard, which gets its own Client. Memory is divided among them.
	copies.Options
	// Node dials and logs in to any node, and Seeds are the addresses of some.
	Node  redisnode.Node
	Seeds []string
	// Shared is for the keys that the pods keep once for the whole Cluster. It stays the caller's to close.
	Shared redis.Cmdable
}

// Cluster is one pod's view of one.
type Cluster struct {
	*copies.Common
	Sources *Sources

	options Options
	layout  atomic.Pointer[Layout]
	survey  *survey

	// counting guards the figures of the closed shards, and the list of the others.
	counting sync.Mutex
	figures  figures
	counted  []*Shard

	// changing guards the rest, and keeps the layouts in order.
	changing sync.Mutex
	claims   topology.Claims
	retired  []*Shard
	closed   bool

	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Open returns a Cluster, which the caller must Close. A Redis that is down is no error.
func Open(o Options) *Cluster {
	c := &Cluster{options: o, Common: copies.NewCommon(o.Plan, o.Shared), Sources: newSources()}
	c.layout.Store(&Layout{})
	c.survey = newSurvey(o.Node, c.observe)
	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	c.survey.askAll(ctx, o.Seeds)
	c.workers.Go(func() { c.keepReviewing(ctx) })
	return c
}

// Layout returns the present one.
func (c *Cluster) Layout() *Layout { return c.layout.Load() }

// Identity returns what some master has said of itself.
func (c *Cluster) Identity(ctx context.Context) (*upstream.Identity, error) {
	if known := c.Known(); known != nil {
		return known, nil
	}
	first, err := c.First()
	if err != nil {
		return nil, err
	}
	return first.Redis.Identity(ctx)
}

// Known is Identity, or nil if no master has answered yet.
func (c *Cluster) Known() *upstream.Identity {
	for _, s := range c.Layout().Shards {
		if known := s.Redis.Known(); known != nil {
			return known
		}
	}
	return nil
}

// First returns the shard with the lowest slot. It serves the commands that have no key, so that those of all pods
// meet on one server.
func (c *Cluster) First() (*Shard, error) {
	if all := c.Layout().Shards; len(all) > 0 {
		return all[0], nil
	}
	return nil, upstream.Unavailable(c.survey.lastFailure())
}

// CatchUp returns once no shard's memory has a copy that Redis had changed before the call.
func (c *Cluster) CatchUp(ctx context.Context) {
	var all sync.WaitGroup
	for _, s := range c.Layout().Shards {
		if s.Families.HoldsAny() {
			all.Go(func() { s.CatchUp(ctx) })
		}
	}
	all.Wait()
}

func (c *Cluster) keepReviewing(ctx context.Context) {
	for ticks := time.Tick(reviewInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		c.askTheSilent(ctx)
		c.closeRetired(ctx)
	}
}

// askTheSilent goes back to the seeds while any master does not answer, since every node may have a new address.
func (c *Cluster) askTheSilent(ctx context.Context) {
	all := c.Layout().Shards
	doubts, known := len(all) == 0, map[string]bool{}
	for _, s := range all {
		address := s.Address()
		known[address] = true
		if age := c.survey.age(address); age > 2*freshFor {
			c.survey.begin(ctx, address)
			doubts = doubts || age > confirmedFor
		}
	}
	for _, seed := range c.options.Seeds {
		if doubts && c.survey.age(seed) > 2*freshFor {
			c.survey.begin(ctx, seed)
		}
	}
	c.survey.forgetUnless(func(address string) bool { return known[address] || doubts })
}

// Close leaves the channels, and closes every connection to Redis.
func (c *Cluster) Close() {
	c.Common.Close()
	c.stop()
	c.workers.Wait()
	c.changing.Lock()
	c.closed = true
	all := slices.Concat(c.retired, c.Layout().Shards)
	c.changing.Unlock()
	var closing sync.WaitGroup
	for _, s := range all {
		closing.Go(s.close)
	}
	closing.Wait()
	c.survey.close()
	c.Sources.close()
}

var errClosed = errors.New("the pod has left that shard")
