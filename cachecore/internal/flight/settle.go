package flight

import (
	"context"
	"errors"
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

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
			if f.proof = max(f.proof, bypassed); !l.Bypass || f.goal == Replaced {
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
		if s.Tags = f.previous.Tags; f.previous.depth == l.Depth {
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
