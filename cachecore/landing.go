package cachecore

import (
	"context"
	"errors"
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// land stores each flight's entry in the levels above its source, deepest first, frees its
// leases, and wakes its waiters.
func (c *Cache[V]) land(t *trip[V], flights ...*flight[V]) {
	c.settleAll(t, flights)
	c.arrive(t, flights)
}

func (c *Cache[V]) settleAll(t *trip[V], flights []*flight[V]) {
	for _, l := range slices.Backward(c.shared) {
		c.settle(t, flights, l)
	}
}

// arrive is the part of landing that is in this process.
func (c *Cache[V]) arrive(t *trip[V], flights []*flight[V]) {
	var renewals []*flight[V]
	for _, f := range flights {
		if renewal := c.handOver(t, f); renewal != nil {
			renewals = append(renewals, renewal)
		}
		if f.goal == wantNothing && f.found {
			f.err = errors.Join(f.err, c.announce(t.ctx, channel.Message{Op: channel.DropKeys, Names: []string{f.key}}))
		}
		if f.done == nil {
			continue
		}
		if err := errors.Join(f.err, f.masked); f.goal == wantRenewed && err != nil && !errors.Is(err, ErrClosed) {
			c.options.OnError(err)
		}
		c.flights.Add(-1)
		close(f.done)
	}
	if len(renewals) > 0 {
		// Nobody waits for a renewal, so it is no part of a loader that it was started from.
		ctx := context.WithValue(t.ctx, chainKey[V]{c}, nil)
		c.spawn(func() {
			c.descend(&trip[V]{ctx: ctx, goal: wantRenewed, load: t.load, lifetime: t.lifetime}, renewals, 0)
		})
	}
}

// settle ends the flights' leases on one level. A lease that was lost means an invalidation, or
// no way to rule one out, so nothing nearer may store that flight's entry either.
func (c *Cache[V]) settle(t *trip[V], flights []*flight[V], l *redisLevel) {
	var holders []*flight[V]
	var settlements []redisstore.Settlement
	for _, f := range flights {
		if f.claims[l.depth].held {
			holders, settlements = append(holders, f), append(settlements, c.settlement(f, l.depth))
		}
	}
	if len(holders) == 0 {
		return
	}
	asOf := c.clock.lastTick()
	valid, err := l.store.Settle(context.WithoutCancel(t.ctx), settlements)
	if err = l.failure(err); err != nil && l.bypass {
		l.report(err)
	}
	for i, f := range holders {
		switch {
		case err != nil && (!l.bypass || f.goal == wantNothing):
			f.storable, f.previous, f.err = false, nil, errors.Join(f.err, err)
		case err != nil:
			f.bypassed = true
		case !valid[i]:
			f.storable, f.previous, f.leaseLost = false, nil, true
		case !f.leaseLost:
			f.verifiedAt = asOf
		}
	}
}

func (c *Cache[V]) settlement(f *flight[V], depth int) redisstore.Settlement {
	cl := f.claims[depth]
	s := redisstore.Settlement{Lease: f.lease(), Stamp: cl.stamp}
	switch {
	case f.found:
		s.Tags, s.Retire = f.entry.tags, cl.rejected
		// An entry from memory has no record, and so never reaches a level that others read:
		// this process may not yet have heard of its invalidation.
		if f.storable {
			s.Record, s.TTL = f.record, f.entry.heldFor(c.now())
		}
	case f.previous != nil:
		s.Tags = f.previous.tags
		if f.previousDepth == depth {
			s.Stamp = f.previousStamp
		}
	}
	return s
}

// handOver stores the entry and takes the flight off the table in one step, so that a caller finds
// one or the other. If the entry is due, it returns the background flight that has taken the place.
func (c *Cache[V]) handOver(t *trip[V], f *flight[V]) (renewal *flight[V]) {
	f.shard.Lock()
	defer f.shard.Unlock()
	defer f.shard.release(f.fence)
	if f.state.flight == f {
		f.state.flight = nil
	}
	c.landInMemory(t, f)
	wasStored := f.found && f.depth < len(c.levels) && !f.waited && f.masked == nil
	if wasStored && t.load != nil && t.goal == wantServable && !f.state.revoked && f.entry.due(c.now(), c.options.Herd.RefreshAhead) {
		renewal, _ = c.takeOff(f.shard, f.key, wantRenewed) // at the limit, a later read tries again
	}
	return renewal
}

func (c *Cache[V]) landInMemory(t *trip[V], f *flight[V]) {
	intact := !f.state.revoked
	if !f.found {
		if intact && f.err != nil {
			c.maskFailure(f)
		}
		return
	}
	f.tagRevoked = c.revocations.covers(f.born, f.entry.tags)
	var e *entry[V]
	if intact && f.storable && !f.tagRevoked {
		e = &f.entry
	}
	switch {
	case f.goal == wantNothing && (intact || len(c.shared) > 0):
		c.replace(f.shard, f.key, e)
	case intact && !t.quiet:
		c.fillMemory(f.key, e, f.depth)
	}
}

// maskFailure answers a failed flight with the expired value, where that is allowed.
func (c *Cache[V]) maskFailure(f *flight[V]) {
	now, p := c.now(), f.previous
	ownFailure := errors.Is(f.err, ErrUnavailable) && f.depth < len(c.levels) || errors.Is(f.err, ErrClosed)
	if p == nil || f.goal == wantNothing || ownFailure || now >= later(p.freshUntil, p.windows.IfError) {
		return
	}
	if c.revocations.covers(p.born, p.tags) || c.levels[f.previousDepth].memory != nil && !c.current(p, c.moment()) {
		return
	}
	f.entry, f.depth, f.found, f.waited, f.masked, f.err = *p, f.previousDepth, true, false, f.err, nil
}
