// Package redisstore keeps records, leases and the tag ledger of one prefix in Redis.
// Each operation is atomic for its key; the engine decides the order in which they happen.
package redisstore

import (
	"context"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"

	"github.com/cachetier/cachetier/cachecore/internal/batch"
	"github.com/cachetier/cachetier/cachecore/internal/failover"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// headerAllowance is room for a record's header, with the most and longest tags.
const headerAllowance = 64 << 10

// Options configures a Store. Every field is required.
type Options struct {
	Client       redis.UniversalClient
	Prefix       string
	Compression  record.Compression
	MaxValueSize int
	LeaseTTL     time.Duration
	Timeout      time.Duration
}

// Store is one prefix on one Redis.
type Store struct {
	Options
	scripts     *scripts
	largeReads  *semaphore.Weighted
	smallWrites batch.Batcher[call, []*redis.Cmd]

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu         sync.Mutex
	kept       map[Lease]struct{}
	watchers   map[string]map[*Watcher]struct{}
	subscribed bool
}

// New returns a Store, without contacting Redis.
func New(options Options) *Store {
	s := &Store{
		Options:  options,
		scripts:  compile(failover.Prelude(options.Client)),
		kept:     map[Lease]struct{}{},
		watchers: map[string]map[*Watcher]struct{}{},
	}
	s.largeReads = semaphore.NewWeighted(2 * int64(s.fetchLimit()))
	s.smallWrites.Run = func(calls []call) []*redis.Cmd { return s.run(context.Background(), calls...) }
	s.life, s.stop = context.WithCancel(context.Background())
	s.workers.Go(s.renewKept)
	return s
}

// Close stops the background work. The client stays open.
func (s *Store) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.workers.Wait()
}

// Entries follow the prefix with ':' and bookkeeping follows it with '#', so no key reaches ours.
func (s *Store) valueKey(key string) string { return s.Prefix + ":" + key }
func (s *Store) leasePrefix() string        { return s.Prefix + "#lease" }
func (s *Store) ledgerKey() string          { return s.Prefix + "#tags" }
func (s *Store) wakeChannel() string        { return s.Prefix + "#wake" }

func (s *Store) leaseKey(key string) string { return s.leasePrefix() + slot.Tag(s.valueKey(key)) + key }

// call is one run of a script. Its arguments are untyped because go-redis takes them so.
type call struct {
	script *redis.Script
	keys   []string
	args   []any
}

// run sends the calls in one round trip, and a second only to servers that lack a script.
// Each command carries its own error.
func (s *Store) run(ctx context.Context, calls ...call) []*redis.Cmd {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	if len(calls) == 1 {
		return []*redis.Cmd{calls[0].script.Run(ctx, s.Client, calls[0].keys, calls[0].args...)}
	}
	replies := make([]*redis.Cmd, len(calls))
	pipe := s.Client.Pipeline()
	for i, c := range calls {
		replies[i] = c.script.EvalSha(ctx, pipe, c.keys, c.args...)
	}
	flush(ctx, pipe)
	for i, c := range calls {
		if redis.HasErrorPrefix(replies[i].Err(), "NOSCRIPT") {
			replies[i] = c.script.Eval(ctx, pipe, c.keys, c.args...)
		}
	}
	flush(ctx, pipe)
	return replies
}

// flush executes a pipeline, and hands a failure of the whole to the commands left with no reply.
func flush(ctx context.Context, pipe redis.Pipeliner) {
	commands, err := pipe.Exec(ctx)
	if err == nil {
		return
	}
	for _, command := range commands {
		if reply, ok := command.(*redis.Cmd); ok && reply.Err() == nil && reply.Val() == nil {
			reply.SetErr(err)
		}
	}
}

// milliseconds rounds down, so that Redis holds nothing longer than it was asked to, but keeps
// the shortest lifetime apart from none.
func milliseconds(ttl time.Duration) int64 {
	if ttl == 0 {
		return 0
	}
	return max(ttl.Milliseconds(), 1)
}
