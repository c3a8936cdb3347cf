// Package shard runs scripts on the masters behind one client. It keeps what exists once for each master: its
// share of the connections, its breaker, its clock and its batches. A Cluster has several shards, and any other
// Redis has one. It also sees to it that a write which is delayed on its way cannot take effect late.
package shard

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"

	"github.com/cachetier/cachetier/cachecore/internal/breaker"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// Mode is how calls are sent.
type Mode uint8

const (
	// Optional calls are skipped while their server is failing. The client may send them twice.
	Optional Mode = iota
	// Required calls are tried unless their server hangs. The client may send them twice.
	Required
	// Ordered calls are Required, and take effect before they return or never. Their scripts must start with
	// RefuseLate. One whose reply is lost is sent again, so it must be safe to repeat.
	Ordered
	// Once calls are Ordered, and are not sent again after a lost reply.
	Once
)

// A round trip has a timeout, so it must not grow with the number of calls or their size.
const (
	callsPerRoundTrip = 1000
	bytesPerRoundTrip = 4 << 20
)

// Set is the masters that one client reaches.
type Set struct {
	Client redis.UniversalClient
	// Timeout bounds each round trip.
	Timeout time.Duration
	// DB is the client's database.
	DB int

	life    *life.Span
	clock   *clock.Clock
	cluster *redis.ClusterClient
	// connections is how many the client has to each server.
	connections int64
	// whole is the only shard, or for a Cluster stands for all while its layout is not known.
	whole *shard
	// byAddress is a Cluster's.
	byAddress *xsync.Map[string, *shard]
}

// shard is one master.
type shard struct {
	*Set
	breaker *breaker.Breaker
	time    atomic.Pointer[timeReading]
	turns   *semaphore.Weighted
	// lastPrompt is when a call was last answered within half the timeout.
	lastPrompt clock.Atomic
}

// New returns a Set without contacting Redis. Probes end with span.
func New(span *life.Span, c *clock.Clock, client redis.UniversalClient, timeout time.Duration) *Set {
	s := &Set{Client: client, Timeout: timeout, life: span, clock: c, byAddress: xsync.NewMap[string, *shard]()}
	var poolSize int
	switch client := client.(type) {
	case interface{ Options() *redis.Options }:
		s.DB, poolSize = client.Options().DB, client.Options().PoolSize
	case *redis.ClusterClient:
		s.cluster, poolSize = client, client.Options().PoolSize
	case *redis.Ring:
		s.DB = client.Options().DB
	}
	const unknownPoolSize = 10
	s.connections = int64(cmp.Or(max(poolSize, 0), unknownPoolSize))
	s.whole = s.newShard()
	return s
}

func (s *Set) newShard() *shard {
	one := &shard{Set: s, breaker: breaker.New(s.life, s.clock, s.Timeout)}
	one.turns = semaphore.NewWeighted(s.connections)
	one.lastPrompt.Store(-s.Timeout)
	return one
}

// IsCluster reports whether keys may be on different servers.
func (s *Set) IsCluster() bool { return s.cluster != nil }

// Failing reports whether any server's breaker is open.
func (s *Set) Failing() bool {
	if s.IsCluster() {
		for _, one := range s.byAddress.Range {
			if one.breaker.Open() {
				return true
			}
		}
	}
	return s.whole.breaker.Open()
}

// Run returns a reply for each call, with its own error. Calls to one server share round trips,
// and no server waits for another. In a burst, round trips wait for their turn.
func (s *Set) Run(ctx context.Context, mode Mode, calls ...Call) []*redis.Cmd {
	return s.runOnEach(ctx, mode, calls, true)
}

// RunAtOnce is Run ahead of any burst, for callers that have only a few round trips under way.
func (s *Set) RunAtOnce(ctx context.Context, mode Mode, calls ...Call) []*redis.Cmd {
	return s.runOnEach(ctx, mode, calls, false)
}

func (s *Set) runOnEach(ctx context.Context, mode Mode, calls []Call, inTurn bool) []*redis.Cmd {
	if s.cluster == nil {
		return s.whole.run(ctx, mode, calls, inTurn)
	}
	shares := s.byShard(ctx, mode, calls)
	replies := make([]*redis.Cmd, len(calls))
	var shards sync.WaitGroup
	for one, indexes := range shares {
		if len(shares) == 1 {
			return one.run(ctx, mode, calls, inTurn)
		}
		shards.Go(func() {
			for n, reply := range one.run(ctx, mode, pick(calls, indexes), inTurn) {
				replies[indexes[n]] = reply
			}
		})
	}
	shards.Wait()
	return replies
}

func pick(calls []Call, indexes []int) []Call {
	picked := make([]Call, len(indexes))
	for n, i := range indexes {
		picked[n] = calls[i]
	}
	return picked
}

// byShard returns the indexes of each shard's calls.
func (s *Set) byShard(ctx context.Context, mode Mode, calls []Call) map[*shard][]int {
	shares := map[*shard][]int{}
	// The client asks for the Cluster's layout only until it has one, and that can hang too.
	layoutErr := s.whole.breaker.Allow(ctx, mode != Optional)
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	for i, call := range calls {
		one, asked := s.whole, s.clock.Now()
		if layoutErr == nil {
			var master *redis.Client
			if master, layoutErr = s.cluster.MasterForKey(ctx, call.Keys[0]); layoutErr == nil {
				one = s.shardAt(master)
			} else {
				s.whole.judge(asked, call.Keys[0], layoutErr)
			}
		}
		shares[one] = append(shares[one], i)
	}
	return shares
}

func (s *Set) shardOf(ctx context.Context, mode Mode, call Call) *shard {
	if s.IsCluster() {
		for one := range s.byShard(ctx, mode, []Call{call}) {
			return one
		}
	}
	return s.whole
}

// Masters returns a client for each, in an order that every replica agrees on.
func (s *Set) Masters(ctx context.Context) ([]redis.Cmdable, error) {
	if !s.IsCluster() {
		return []redis.Cmdable{s.Client}, nil
	}
	var mu sync.Mutex
	byAddress := map[string]redis.Cmdable{}
	err := s.cluster.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		byAddress[master.Options().Addr] = master
		return nil
	})
	var masters []redis.Cmdable
	for _, address := range slices.Sorted(maps.Keys(byAddress)) {
		masters = append(masters, byAddress[address])
	}
	return masters, err
}

func (s *shard) run(ctx context.Context, mode Mode, calls []Call, inTurn bool) (replies []*redis.Cmd) {
	for len(calls) > 0 {
		count, bytes := 0, 0
		for ; count < min(len(calls), callsPerRoundTrip) && bytes < bytesPerRoundTrip; count++ {
			bytes += calls[count].Size
		}
		part, err := s.runPart(ctx, mode, calls[:count], bytes, inTurn)
		if err != nil {
			return append(replies, failAll(len(calls), err)...)
		}
		if replies == nil && count == len(calls) {
			return part
		}
		calls, replies = calls[count:], append(replies, part...)
	}
	return replies
}

func (s *shard) runPart(ctx context.Context, mode Mode, calls []Call, bytes int, inTurn bool) ([]*redis.Cmd, error) {
	if inTurn {
		weight, err := s.admit(ctx, mode, bytes)
		if err != nil {
			return nil, err
		}
		defer s.turns.Release(weight)
	} else if err := s.breaker.Allow(ctx, mode != Optional); err != nil {
		return nil, err
	}
	if mode >= Ordered {
		return s.runOrdered(ctx, mode, calls, bytes), nil
	}
	return s.roundTrip(ctx, calls, nil), nil
}

func failAll(count int, err error) []*redis.Cmd {
	return slices.Repeat([]*redis.Cmd{redis.NewCmdResult(nil, err)}, count)
}

// judge tells the breaker how a call for key ended.
func (s *shard) judge(sent clock.Instant, key string, err error) {
	switch now := s.clock.Now(); {
	case !redisnode.IsDown(err):
		s.breaker.Succeeded()
		if now-sent < s.Timeout/2 {
			s.lastPrompt.Store(now)
		}
	case deliveryOf(err) == timedOut && now-sent < s.Timeout/2 && now-s.lastPrompt.Load() < s.Timeout:
		// The call had spent its time before it was sent, and the server has been answering.
	case !errors.Is(err, context.Canceled):
		// The probe goes by the key, so it follows a failover to the server that has taken over.
		s.breaker.Failed(sent, err, func(ctx context.Context) error { return s.probe(ctx, key) })
	}
}

func (s *shard) probe(ctx context.Context, key string) error {
	err := s.Client.Exists(ctx, key).Err()
	if !redisnode.IsDown(err) {
		return nil
	}
	if s.IsCluster() { // after a timeout, the client would keep to that address for a minute
		s.cluster.ReloadState(ctx)
	}
	return err
}
