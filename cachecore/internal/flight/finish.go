package flight

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// finish stores each flight's entry in the levels above its source, and wakes its waiters.
func (r *Resolver[V]) finish(request *Request[V], flights []*flight[V]) {
	r.settle(request, flights)
	r.handOver(request, flights)
}

// handOver is the part of finishing that is in this process.
func (r *Resolver[V]) handOver(request *Request[V], flights []*flight[V]) {
	var renewals []*flight[V]
	for _, f := range flights {
		r.noteHealth(f)
		r.storeInMemory(request, f)
		if f.done == nil {
			f.fence.Release()
			continue
		}
		if renewal := r.table.remove(f, r.needsRenewal(f), request.Renewals); renewal != nil {
			renewals = append(renewals, renewal)
		}
		// The fence outlasts the place in the table, or an invalidation could miss a flight that is still joined.
		f.fence.Release()
		r.wake(request, f)
	}
	if len(renewals) > 0 {
		r.renew(request, renewals)
	}
}

func (r *Resolver[V]) noteHealth(f *flight[V]) {
	switch f.state {
	case loaded, awaited, absentElsewhere:
		r.backoffs.forget(f.fence.Key)
	case failed:
		originFailed := f.outcome == redisstore.FirstFailure || f.outcome == redisstore.Failure
		if originFailed && f.previous != nil && f.goal != Replaced {
			r.backoffs.failed(f.fence.Key, r.Failures.Retain(f.err))
		}
	}
}

func (r *Resolver[V]) storeInMemory(request *Request[V], f *flight[V]) {
	if !f.state.hasEntry() {
		r.serveStale(f)
		return
	}
	f.tagRevoked = r.Levels.Fences.Revoked(f.fence.Born, f.entry.Tags)
	var e *entry.Entry[V]
	if f.storable && !f.tagRevoked {
		e = &f.entry
	}
	switch memory := r.Levels.Memory; {
	case f.goal == Replaced && len(r.Levels.External) > 0:
		memory.Replace(f.fence, e, fence.RevokedLease{})
	case f.goal == Replaced:
		memory.ReplaceIfIntact(f.fence, e)
	case !request.Quiet:
		memory.Fill(f.fence, e, f.depth)
	}
}

// serveStale answers a flight whose load failed with the expired value, where that is allowed.
func (r *Resolver[V]) serveStale(f *flight[V]) {
	levelFailed := f.state == failed && errors.Is(f.err, errs.ErrUnavailable) && f.depth < len(r.Levels.All)
	if f.state == missed || f.done == nil || levelFailed || errors.Is(f.err, errs.ErrClosed) {
		return
	}
	if p := r.standIn(f); p != nil {
		f.state, f.entry, f.depth = stale, p.Entry, p.depth
	} else if f.state == postponed {
		r.backoffs.forget(f.fence.Key) // so that the waiters' next flight loads
	}
}

// standIn returns the expired value that may be served if the flight's load fails, or nil.
func (r *Resolver[V]) standIn(f *flight[V]) *previous[V] {
	p := f.previous
	if p == nil || f.goal == Replaced || r.clock.Now() >= clock.Later(p.FreshUntil, p.Windows.IfError) {
		return nil
	}
	if !r.stillValid(f, p) || r.Levels.All[p.depth].Memory != nil && !r.Levels.Memory.Current(&p.Entry) {
		return nil
	}
	return p
}

func (r *Resolver[V]) needsRenewal(f *flight[V]) bool {
	return f.state == found && f.goal == Servable && f.entry.Due(r.clock.Now(), r.RefreshAhead) &&
		r.backoffs.pending(f.fence.Key) == nil
}

func (r *Resolver[V]) wake(request *Request[V], f *flight[V]) {
	// An invalidation from here that found the flight's lease shows that no other had come before it.
	if lease := f.fence.RevokedLease(); f.token != "" && strings.HasPrefix(lease.Token, f.token) && f.proof != predated {
		f.asOf = max(f.asOf, lease.AsOf)
	}
	if f.goal == Replaced && f.state.hasEntry() {
		f.err = errors.Join(f.err, r.Announce(request.ctx, f.fence.Key))
	}
	inBackground := f.goal == renewed || f.outwaited.Load()
	if inBackground && (f.state == failed || f.state == stale) && !errors.Is(f.err, errs.ErrClosed) {
		r.Levels.Report(f.err)
	}
	r.Flights.Leave()
	close(f.done)
}

// settle stores each flight's entry in the external levels above its source, deepest first, and frees its leases.
func (r *Resolver[V]) settle(request *Request[V], flights []*flight[V]) {
	for _, l := range slices.Backward(r.Levels.External) {
		if l.Redis != nil {
			r.settleRedis(request, flights, l)
		} else if !request.Quiet {
			for _, f := range flights {
				r.settleCustom(context.WithoutCancel(request.ctx), f, l)
			}
		}
	}
}

// settleRedis ends the flights' leases on one level. A lease that was lost means an invalidation, or
// no way to rule one out, so nothing nearer may store that flight's entry either.
func (r *Resolver[V]) settleRedis(request *Request[V], flights []*flight[V], l *levels.External[V]) {
	var holders []*flight[V]
	var settlements []redisstore.Settlement
	for _, f := range flights {
		if f.claims[l.Depth].token != "" {
			holders, settlements = append(holders, f), append(settlements, r.settlement(f, l))
		}
	}
	if len(holders) == 0 {
		return
	}
	asOf := r.clock.LastTick()
	var unreported error
	for i, settled := range l.Redis.Settle(context.WithoutCancel(request.ctx), settlements) {
		f := holders[i]
		if settled.At != 0 {
			f.claims[l.Depth].latest = serverTime{settled.At, asOf}
		}
		switch {
		case settled.Err != nil:
			f.proof = max(f.proof, bypassed)
			if !l.Bypass || f.goal == Replaced {
				f.storable, f.previous = false, nil
			}
			if !f.noteStoreFailure(l.Failure(settled.Err)) {
				unreported = settled.Err
			}
		case !settled.Valid:
			f.storable, f.previous, f.outcome, f.proof = false, nil, "", max(f.proof, leaseLost)
		case f.proof == confirmed:
			f.asOf = asOf
		}
	}
	r.Levels.ReportFailure(l, unreported)
}

// noteStoreFailure reports whether the flight's callers fail with the error.
func (f *flight[V]) noteStoreFailure(err error) bool {
	if f.state == loaded || f.goal == Replaced {
		f.err = errors.Join(f.err, err)
	}
	return f.goal == Replaced
}

func (r *Resolver[V]) settlement(f *flight[V], l *levels.External[V]) redisstore.Settlement {
	c := f.claims[l.Depth]
	lease := redisstore.Lease{Key: f.fence.Key, Token: c.token}
	s := redisstore.Settlement{Lease: lease, Stamp: c.stamp, Outcome: f.outcome}
	switch {
	case f.state.hasEntry():
		s.Tags, s.Retire = f.entry.Tags, c.rejected
		if s.Record = r.recordFor(f, l); s.Record != nil {
			s.TTL = f.entry.HeldFor(r.clock.Now())
		} else if s.Outcome == redisstore.Stored {
			s.Outcome = ""
		}
	case f.previous != nil:
		s.Tags = f.previous.Tags
		if f.previous.depth == l.Depth {
			s.Stamp = f.previous.record.Stamp
		}
	}
	switch s.Outcome {
	case redisstore.Absence:
		s.Absent = &record.Record{Kind: f.entry.Kind, Tags: f.entry.Tags}
	case redisstore.Failure:
		s.Detail = r.Failures.Encode(f.err)
	}
	return s
}

// recordFor returns what a level may store of a flight's entry, or nil.
func (r *Resolver[V]) recordFor(f *flight[V], l *levels.External[V]) *record.Record {
	if !f.storable || f.encoded.Record == nil {
		return nil
	}
	stored, err := r.Levels.Record(f.fence.Key, &f.entry, f.encoded, l.Codec)
	r.Levels.ReportFailure(l, err)
	return stored
}

func (r *Resolver[V]) settleCustom(ctx context.Context, f *flight[V], l *levels.External[V]) {
	if !f.state.hasEntry() || l.Depth >= f.depth {
		return
	}
	now := r.clock.Now()
	stored, ttl := r.recordFor(f, l), f.entry.HeldFor(now)
	// A process that may be deaf to invalidations cannot fence what others will read.
	if !l.Private && !r.Levels.Memory.Trusted(now) {
		stored = nil
	}
	var err error
	switch {
	case f.goal == Replaced:
		err = l.Custom.Replace(ctx, f.fence, stored, ttl)
	case stored != nil:
		err = l.Custom.Fill(ctx, f.fence, stored, ttl)
	case f.state == loaded && f.previous != nil: // or that would be served stale again
		_, err = l.Custom.Delete(ctx, []string{f.fence.Key})
		r.Levels.Memory.Drop(f.fence.Key, fence.RevokedLease{})
	}
	if err != nil && !f.noteStoreFailure(l.Failure(err)) {
		r.Levels.ReportFailure(l, err)
	}
}
