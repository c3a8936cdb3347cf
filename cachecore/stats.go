package cachecore

import (
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"github.com/sony/gobreaker/v2"

	"github.com/cachetier/cachetier/cachecore/internal/tally"
)

// Stats is one process's figures since New.
type Stats struct {
	// Hits and Misses count answers for a key. Stale counts the hits on an expired value.
	Hits, Misses, Stale uint64
	// Loads counts a load with its retries, or a batch, as one.
	Loads, LoadFailures uint64
	// LoadsSaved counts misses that were answered by another caller's load.
	LoadsSaved uint64
	// LeaseWaits counts waits for a lease that somebody else held.
	LeaseWaits uint64
	// Refusals counts [ErrOverloaded].
	Refusals uint64
	// Waiters is the callers that wait now.
	Waiters int
	// Levels is nearest first.
	Levels  []LevelStats
	Channel ChannelStats
}

// LevelStats is the figures of one level.
type LevelStats struct {
	// Hits and Misses count searches. Callers on one flight make one.
	Hits, Misses uint64
	// Entries and Evictions are for memory, and Bytes for memory with MaxBytes.
	Entries, Bytes, Evictions uint64
	// Bypassed is set while a Redis level's circuit breaker is not closed.
	Bypassed bool
}

// ChannelStats is the state of the channel.
type ChannelStats struct {
	Connected bool
	// Members is the receiving replicas, of all caches on the channel.
	Members int
	// Silence is the age of the last heartbeat. It shows a loss before Connected does, which takes 3 seconds.
	Silence time.Duration
	// Sent counts this process's messages, and Waited sums the time until each was published and acknowledged.
	Sent   uint64
	Waited time.Duration
	// Err is why the cache is not connected.
	Err error
}

type counters struct {
	frontHits tally.Tally

	hits, misses, stale, loads, loadFailures, loadsSaved, leaseWaits, refusals, messages, messageWait *xsync.Counter
}

func newCounters() counters {
	n := xsync.NewCounter
	return counters{tally.New(), n(), n(), n(), n(), n(), n(), n(), n(), n(), n()}
}

// countFrontHit stands for both a hit and a hit at the first level, to touch one counter.
func (c *Cache[V]) countFrontHit() { c.counters.frontHits.Add(1) }

// served counts an answer and returns it.
func (c *Cache[V]) served(e *entry[V], source Source, level int) (Result[V], error) {
	result, err := e.result(c.now(), source, level)
	if source == Hit {
		c.counters.hits.Inc()
	} else {
		c.counters.misses.Inc()
	}
	if source == Shared {
		c.counters.loadsSaved.Inc()
	}
	if result.Stale {
		c.counters.stale.Inc()
	}
	return result, err
}

// Stats returns the current figures.
func (c *Cache[V]) Stats() Stats {
	read := func(counter *xsync.Counter) uint64 { return uint64(counter.Value()) }
	n := &c.counters
	frontHits := n.frontHits.Sum()
	s := Stats{
		Hits: frontHits + read(n.hits), Misses: read(n.misses), Stale: read(n.stale),
		Loads: read(n.loads), LoadFailures: read(n.loadFailures), LoadsSaved: read(n.loadsSaved),
		LeaseWaits: read(n.leaseWaits), Refusals: read(n.refusals), Waiters: int(c.waiters.Load()),
	}
	for depth, l := range c.levels {
		figures := LevelStats{Hits: read(l.hits), Misses: read(l.misses)}
		if depth == 0 {
			figures.Hits += frontHits
		}
		if m := l.memory; m != nil {
			figures.Entries, figures.Bytes = uint64(m.residents.EstimatedSize()), m.residents.WeightedSize()
			figures.Evictions = m.evictions.Load()
		} else {
			figures.Bypassed = l.redis.breaker.State() != gobreaker.StateClosed
		}
		s.Levels = append(s.Levels, figures)
	}
	if c.channel != nil {
		s.Channel.Connected, s.Channel.Members, s.Channel.Err = c.channel.Status()
		s.Channel.Silence, s.Channel.Sent, s.Channel.Waited = c.channel.Silence(), read(n.messages), time.Duration(n.messageWait.Value())
	}
	return s
}
