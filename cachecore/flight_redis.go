package cachecore

import (
	"context"
	"fmt"

	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// searchRedis sorts flights into those that end here, go on, or must wait for another's lease.
// The lease on a level is also the right to backfill it, so even a look takes one above a deeper Redis.
func (c *Cache[V]) searchRedis(t *trip[V], flights []*flight[V], l *redisLevel) (ended, onward, held []*flight[V]) {
	claiming := t.load != nil || !t.quiet && l != c.deepestShared()
	for len(flights) > 0 {
		asked, asOf := c.now(), c.clock.lastTick()
		readings, err := c.ask(t, flights, l, claiming)
		var again []*flight[V]
		for i, f := range flights {
			if err != nil {
				f.err, ended = err, append(ended, f)
				continue
			}
			if readings == nil {
				f.bypassed, onward = true, append(onward, f)
				continue
			}
			reading, cl := &readings[i], &f.claims[l.depth]
			f.verified, f.verifiedAt = true, asOf
			switch {
			case reading.State == redisstore.Found && c.offerReading(f, l, reading, asked):
				ended = append(ended, f)
			case reading.State == redisstore.Found && claiming:
				cl.rejected, again = reading.Digest(), append(again, f)
			case reading.State == redisstore.Granted:
				*cl = claim{held: true, stamp: reading.Stamp, rejected: reading.Digest()}
				l.store.Keep(f.lease())
				if reading.Vacant() && f.previousDepth == l.depth {
					f.previous = nil // invalidated since it was read
				}
				onward = append(onward, f)
			case reading.State == redisstore.Held && t.load != nil:
				cl.rejected, cl.heldFor, held = reading.Digest(), reading.TTL, append(held, f)
			default:
				onward = append(onward, f)
			}
		}
		flights = again
	}
	return ended, onward, held
}

func (c *Cache[V]) ask(t *trip[V], flights []*flight[V], l *redisLevel, claiming bool) ([]redisstore.Reading, error) {
	// A forced refresh replaces the value, so like a write it may not skip a level.
	return l.consult(t.ctx, t.goal != wantNothing, func() ([]redisstore.Reading, error) {
		if !claiming {
			keys := make([]string, len(flights))
			for i, f := range flights {
				keys[i] = f.key
			}
			return l.store.Read(t.ctx, keys)
		}
		claims := make([]redisstore.Claim, len(flights))
		for i, f := range flights {
			claims[i] = redisstore.Claim{Lease: f.lease(), Rejected: f.claims[l.depth].rejected}
		}
		// Not to be cancelled: a lease that was granted unseen would hold others up.
		return l.store.Acquire(context.WithoutCancel(t.ctx), claims)
	})
}

func (c *Cache[V]) offerReading(f *flight[V], l *redisLevel, reading *redisstore.Reading, asked instant) bool {
	e, ok := c.entryOf(l, reading, asked)
	e.born = f.born
	switch {
	case ok && c.offer(f, e, l.depth):
		f.record = reading.Record
	case ok && f.previousDepth == l.depth:
		f.previousStamp = reading.Record.Stamp
	}
	return f.found
}

// awaitLease waits for another process's load, and takes the lease over if that stores nothing.
func (c *Cache[V]) awaitLease(t *trip[V], f *flight[V], l *redisLevel) {
	c.counters.leaseWaits.Inc()
	ctx, cancel := c.patience(t.ctx)
	defer cancel()
	_, span := startSpan(t.ctx, "cachecore lease wait", l.depth)
	watcher := l.store.Watch(f.key)
	f.waited = true
	ended, onward, held := c.searchRedis(t, []*flight[V]{f}, l)
	for len(held) > 0 {
		if f.err = watcher.Wait(ctx, f.claims[l.depth].heldFor); f.err != nil {
			ended = held
			break
		}
		ended, onward, held = c.searchRedis(t, held, l)
	}
	watcher.Stop()
	span.End()
	if len(onward) > 0 {
		f.waited = false
	}
	c.land(t, ended...)
	c.descend(t, onward, l.depth+1)
}

// patience bounds a wait for others' loads: long enough for one to fail and one more to finish.
func (c *Cache[V]) patience(ctx context.Context) (context.Context, func()) {
	herd := &c.options.Herd
	limit := later(later(herd.LoadTimeout, herd.LoadTimeout), herd.LeaseTTL)
	return c.untilClosed(ctx, limit, fmt.Errorf("%w: waited %s for the holder of the lease", ErrLoadTimeout, limit))
}
