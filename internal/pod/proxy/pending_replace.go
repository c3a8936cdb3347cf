package proxy

import (
	"context"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// run waits for the body and for the marker to be stored, and then replaces the marker.
func (p *pendingPage) run(markerStored <-chan struct{}) {
	ctx, t := p.life, p.transfer
	stopRenewing := p.renewLease()
	<-t.collected
	<-markerStored
	if t.err != nil && !errors.Is(t.err, intake.ErrTooLarge) {
		p.CutLoads.Add(1)
		p.logFailure("a load failed", p.failure(ctx, t.err))
	}
	if p.lease == "" {
		p.replaceInMemory(ctx)
	} else {
		p.replaceInRedis(ctx)
		_ = p.Cache.Leases().Fill(ctx, p.removalKey(p.id), p.lease, item.Item{}, removedFor) // or it runs out
	}
	stopRenewing()
	if close(p.settled); t.err == nil {
		t.finish()
	}
	if len(p.Plan.Levels) == 0 { // the waiters who are still waking up have nowhere else to find the page
		time.Sleep(quickBody)
	}
	p.pending.Delete(p.id)
}

func (p *pendingPage) renewLease() (stop func()) {
	ctx, stop := context.WithCancel(p.life)
	if p.lease == "" {
		return stop
	}
	go func() {
		for ticks := time.Tick(p.Plan.Herd.LeaseTTL / 3); ; {
			select {
			case <-ticks:
				_ = p.Cache.Leases().Renew(ctx, p.removalKey(p.id), p.lease) // or a waiter removes the marker
			case <-ctx.Done():
				return
			}
		}
	}()
	return stop
}

// result is what replaces the marker.
func (p *pendingPage) result(load *cachecore.Load[item.Item]) item.Item {
	switch t := p.transfer; {
	case t.err == nil:
		return p.draft.store(load, t.body)
	case errors.Is(t.err, intake.ErrTooLarge):
		return p.fetch.marker(load, p.draft, item.Oversized)
	default:
		return nothing(load)
	}
}

func (p *pendingPage) replaceInMemory(ctx context.Context) {
	replace := func(_ context.Context, load *cachecore.Load[item.Item]) (item.Item, error) {
		if p.isMarker(load.Previous) {
			return p.result(load), nil
		}
		return nothing(load), nil
	}
	// It gets the marker back if it has joined a request's flight.
	for entry := new(p.marker(&cachecore.Load[item.Item]{})); p.isMarker(entry); {
		*entry, _ = p.Cache.GetSet(ctx, p.key, replace, 0)
	}
}

var errMarkerGone = errors.New("the page was invalidated while it arrived")

func (p *pendingPage) replaceInRedis(ctx context.Context) {
	// Update reads Redis itself. Memory may not have heard of a purge yet.
	checkMarker := func(ctx context.Context) error {
		return p.Cache.Update(ctx, []string{p.key}, func(slots map[string]*cachecore.Slot[item.Item]) error {
			if !p.isMarker(&slots[p.key].Value) {
				return errMarkerGone
			}
			return nil
		})
	}
	replace := func(ctx context.Context, load *cachecore.Load[item.Item]) (item.Item, error) {
		if err := checkMarker(ctx); err != nil {
			return nothing(load), nil //nolint:nilerr // an error would be retried, and shared with the waiters
		}
		return p.result(load), nil
	}
	// Refresh would also displace whatever a later load has stored, so it is not begun in vain.
	err := checkMarker(ctx)
	if err == nil && (p.transfer.err == nil || errors.Is(p.transfer.err, intake.ErrTooLarge)) {
		_, _ = p.Cache.Refresh(ctx, p.key, replace, 0)
	}
	// It is left after a cut body or a failure, and in memory alone if Redis has evicted it.
	if result, _ := p.Cache.Lookup(ctx, p.key); p.isMarker(&result.Value) {
		_ = p.Cache.Invalidate(ctx, p.key) // or the next request removes it
	}
}
