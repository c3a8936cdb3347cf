package cachecore

import (
	"context"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// goal is the kind of stored entry that ends a search.
type goal uint8

const (
	wantFresh    goal = iota
	wantServable      // fresh, or stale while it is revalidated
	wantRenewed       // not yet due for a refresh
	wantNothing       // a forced refresh
)

// trip is what a group of flights has in common. With no loader it only looks.
type trip[V any] struct {
	ctx      context.Context
	goal     goal
	load     BatchLoader[V]
	lifetime time.Duration
	// quiet leaves no trace: no backfill, no sliding and no counts.
	quiet bool
}

// flight is the search for one key, down the levels to the loader and back.
// One goroutine at a time owns it, and waiters read it once done is closed.
type flight[V any] struct {
	fence[V]
	goal   goal
	token  string
	claims []claim // by depth
	// previous is the newest entry that was passed over, found at previousDepth.
	previous      *entry[V]
	previousDepth int
	previousStamp record.Stamp
	waited        bool

	// The outcome. depth is where entry was found, or past the levels if it was loaded.
	entry    entry[V]
	record   *record.Record
	found    bool
	storable bool
	depth    int
	err      error
	// masked is the failure that a stale entry stands in for.
	masked error

	// What is known of invalidations during the flight; see [Cache.mayHave].
	verified, bypassed, leaseLost, tagRevoked bool
	verifiedAt, vouchedAt                     instant

	done chan struct{}
	// next is the flight that this one's unsatisfied waiters share. The shard's lock guards it and vouchedAt.
	next *flight[V]
}

// claim is a flight's standing at one Redis level.
type claim struct {
	held     bool
	stamp    record.Stamp
	rejected string
	heldFor  time.Duration // what is left of another's lease
}

func (c *Cache[V]) newFlight(at fence[V], g goal) *flight[V] {
	f := &flight[V]{fence: at, goal: g}
	if len(c.shared) > 0 {
		f.token, f.claims = redisstore.NewToken(g == wantNothing), make([]claim, len(c.levels))
	}
	return f
}

func (f *flight[V]) lease() redisstore.Lease { return redisstore.Lease{Key: f.key, Token: f.token} }

// offer ends the search with e, or else keeps e as the previous value.
func (c *Cache[V]) offer(f *flight[V], e entry[V], depth int) bool {
	now := c.now()
	switch f.goal {
	case wantFresh:
		f.found = now < e.freshUntil
	case wantServable:
		f.found = e.servableStale(now)
	case wantRenewed:
		f.found = !e.due(now, c.options.Herd.RefreshAhead)
	case wantNothing:
	}
	// What appeared during a wait is the result of the awaited load, however short-lived.
	if f.found = f.found || f.waited && c.levels[depth].redis != nil; f.found {
		f.entry, f.depth, f.storable = e, depth, true
	} else if f.previous == nil || e.freshUntil >= f.previous.freshUntil {
		f.previous, f.previousDepth = &e, depth
	}
	return f.found
}

// descend takes flights down from a level. Each lands where it finds its entry, or after the loader.
func (c *Cache[V]) descend(t *trip[V], flights []*flight[V], depth int) {
	for ; depth < len(c.levels) && len(flights) > 0; depth++ {
		l := &c.levels[depth]
		var ended, onward []*flight[V]
		_, span := startSpan(t.ctx, l.spanName(), depth)
		if l.memory != nil {
			ended, onward = c.searchMemory(t, flights, l.memory)
		} else {
			var held []*flight[V]
			ended, onward, held = c.searchRedis(t, flights, l.redis)
			// Each waits by itself: to wait with the others' leases in hand could deadlock.
			for _, f := range held {
				c.spawn(func() { c.awaitLease(t, f, l.redis) })
			}
		}
		span.End()
		if !t.quiet {
			l.count(ended, len(flights))
		}
		c.land(t, ended...)
		flights = onward
	}
	if t.load == nil {
		c.land(t, flights...)
	} else if len(flights) > 0 {
		c.load(t, flights)
	}
}

// searchMemory repeats the caller's own look at the first level: a flight may have stored the
// value and ended between that look and this flight's start.
func (c *Cache[V]) searchMemory(t *trip[V], flights []*flight[V], m *memoryLevel[V]) (ended, onward []*flight[V]) {
	find := m.get
	if t.quiet || t.goal == wantNothing {
		find = m.peek
	}
	for _, f := range flights {
		at := c.moment()
		if r := find(f.key, at.now); r != nil && c.current(&r.entry, at) && c.offer(f, m.snapshot(r), m.depth) {
			f.verified = false
			ended = append(ended, f)
		} else {
			onward = append(onward, f)
		}
	}
	return ended, onward
}
