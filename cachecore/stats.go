package cachecore

import (
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore/internal/flight"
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
	// Bypassed is set while a Redis or custom level, or one server of a Cluster, has failed and not answered since.
	Bypassed bool
	// Failovers is for a Redis level under Sentinel, or with a ServerMark.
	Failovers FailoverStats
}

// FailoverStats counts the changes of master, by what became of the level's entries.
type FailoverStats struct {
	Kept, Voided uint64
	// Reason is why the entries were voided the last time.
	// Master starts the replication ID of the master that took over then.
	Reason error
	Master string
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

// counters are those of answers. Each part of the engine keeps its own.
type counters struct {
	// frontHits stands for both a hit and a hit at the first level, to touch one counter.
	frontHits tally.Tally

	hits, misses, stale, loadsSaved, largeReadRefusals *xsync.Counter
}

func newCounters() *counters {
	n := xsync.NewCounter
	return &counters{tally.New(), n(), n(), n(), n(), n()}
}

// served counts an answer and returns it.
func (c *Cache[V]) served(a flight.Answer[V]) (Result[V], error) {
	if a.Entry == nil {
		c.counters.misses.Inc()
		return Result[V]{}, a.Err
	}
	result, err := resultOf(a.Entry, c.levels.Clock.Now(), Source(a.Source), a.Level)
	result.Err = a.Cause
	if result.Source == Hit {
		c.counters.hits.Inc()
	} else {
		c.counters.misses.Inc()
	}
	if result.Source == Shared {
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
	n, r, frontHits := c.counters, c.resolver, c.counters.frontHits.Sum()
	s := Stats{
		Hits: frontHits + read(n.hits), Misses: read(n.misses), Stale: read(n.stale), LoadsSaved: read(n.loadsSaved),
		Loads: read(r.Loads), LoadFailures: read(r.LoadFailures),
		LeaseWaits: read(r.LeaseWaits), Waiters: r.Waiters.Taken(),
		Refusals: read(n.largeReadRefusals) + r.Waiters.Refusals() + r.Flights.Refusals() +
			r.Running.Refusals() + c.leases.Local.Held.Refusals(),
	}
	for depth, l := range c.levels.All {
		figures := LevelStats{Hits: read(l.Hits), Misses: read(l.Misses)}
		if depth == 0 {
			figures.Hits += frontHits
		}
		if l.Memory != nil {
			figures.Entries, figures.Bytes, figures.Evictions = l.Memory.Usage()
		} else {
			figures.Bypassed = l.External.Failing()
			if l.External.Redis != nil {
				figures.Failovers = FailoverStats(l.External.Redis.Failovers())
			}
		}
		s.Levels = append(s.Levels, figures)
	}
	status := c.replica.Status()
	s.Channel = ChannelStats{
		Connected: status.Connected, Members: status.Subscribers, Silence: status.Silence, Err: status.Err,
		Sent: status.Sent, Waited: status.Waited,
	}
	return s
}
