package flight

import (
	"context"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
)

// awaitSoftly answers the waiters whose flights pass the soft timeout with expired values, and returns the others.
//
// It reads those values from the levels again. What a flight saw before its load may have been invalidated
// since, and without a channel the flight learns that only when it ends its lease.
func (r *Resolver[V]) awaitSoftly(ctx context.Context, who caller, waiters []waiter[V]) []waiter[V] {
	for _, w := range waiters {
		w.flight.await(ctx, clock.Later(min(who.born, w.flight.fence.Born), r.SoftTimeout)-r.clock.Now())
	}
	for ctx.Err() == nil {
		var ended, late []waiter[V]
		var keys []string
		for _, w := range waiters {
			if w.flight.hasEnded() {
				ended = append(ended, w)
			} else {
				late, keys = append(late, w), append(keys, w.key)
			}
		}
		if len(late) == 0 {
			break
		}
		stored := r.Look(ctx, Request[V]{Goal: standingIn, Quiet: true}, keys...)
		if !slices.ContainsFunc(stored, func(a Answer[V]) bool { return a.Entry == nil }) {
			for i, w := range late {
				r.answerLate(w, stored[i])
			}
			return ended
		}
		// The call must wait for the keys that have no such value, and by then the others may have a new one, or none.
		for i, w := range late {
			if stored[i].Entry == nil {
				w.flight.await(ctx, clock.Never)
			}
		}
	}
	return waiters
}

func (r *Resolver[V]) answerLate(w waiter[V], stored Answer[V]) {
	w.flight.outwaited.Store(true)
	if r.clock.Now() >= stored.Entry.FreshUntil {
		stored.Cause = errs.ErrSoftTimeout
	}
	*w.answer = stored
}

// await returns when the flight or ctx has ended, or the time is up.
func (f *flight[V]) await(ctx context.Context, longest time.Duration) {
	if longest <= 0 {
		return
	}
	timer := time.NewTimer(longest)
	defer timer.Stop()
	select {
	case <-f.done:
	case <-timer.C:
	case <-ctx.Done():
	}
}

func (f *flight[V]) hasEnded() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}
