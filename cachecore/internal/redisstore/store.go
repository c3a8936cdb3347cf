// Package redisstore keeps records, leases and the tag ledger of one prefix in Redis.
// Each operation is atomic for its key; the engine decides the order in which they happen.
package redisstore

import (
	"context"
	"runtime"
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
	// BeforeLargeRead may hold up or refuse the read of a large entry.
	BeforeLargeRead func(context.Context) error
}

// Store is one prefix on one Redis.
type Store struct {
	Options
	scripts            *scripts
	largeReads         *semaphore.Weighted
	reads, smallWrites *queue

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
	s.reads = s.newQueue(max(runtime.GOMAXPROCS(0), batch.MinLanes), readsPerTrip)
	s.smallWrites = s.newQueue(batch.MinLanes, writesPerTrip)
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

// milliseconds rounds down, so that Redis holds nothing longer than it was asked to, but keeps
// the shortest lifetime apart from none.
func milliseconds(ttl time.Duration) int64 {
	if ttl == 0 {
		return 0
	}
	return max(ttl.Milliseconds(), 1)
}
