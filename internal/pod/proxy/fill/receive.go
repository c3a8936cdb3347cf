// Package fill owns a body on its way in from the origin. It collects the body for the cache, lets clients read it
// while it arrives, stores a large one as slices, and goes on from the origin where a client cannot be served.
package fill

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

// A body that is slow to arrive does not keep its flight open. The load stores a Pending marker, and
// whoever is handed that marker reads the body as it comes, or on another pod waits for its end. The page
// then replaces the marker, if that is still there. So the engine's fence covers the marker, and the
// marker covers the page: after a purge, nobody joins the old body, and it is not stored.
const (
	// quickBody is how long a load waits for a body before it streams it.
	quickBody = 100 * time.Millisecond
	// defaultMaxPending is the engine's default for concurrent loads.
	defaultMaxPending = 1024
)

// Pending is the pages whose bodies are arriving on this pod, by the body of their markers.
type Pending struct {
	pages *xsync.Map[string, *pendingPage]
}

// NewPending returns a Pending with no page.
func NewPending() Pending { return Pending{xsync.NewMap[string, *pendingPage]()} }

// Waiter is the request that began a load. It closes what it is given after it has left.
type Waiter interface {
	HasLeft() bool
	// KeepResponse takes a response that is not stored, and KeepReader a body that others read too.
	KeepResponse(*origin.Exchange)
	KeepReader(*Reader)
}

// Receive returns the page once its body is whole, or before that a marker.
func (p Pending) Receive(
	ctx context.Context, load *page.Load, r *origin.Request, x *origin.Exchange, d *page.Draft, waiter Waiter,
) (item.Item, error) {
	if x.Arrived {
		defer x.Close()
		body := make([]byte, x.ContentLength)
		if _, err := io.ReadFull(x.Body, body); err != nil {
			return item.Item{}, r.Origin.Failure(ctx, err)
		}
		return d.Entry(load, body), nil
	}
	if !x.Detach() {
		x.Close()
		return item.Item{}, r.Origin.Failure(ctx, os.ErrDeadlineExceeded)
	}
	t, reader := startTransfer(r, x, d)
	collected, err := p.awaitBody(ctx, r.Page, t, page.Previous(load), waiter)
	switch {
	case err != nil:
		_ = reader.Close()
		t.cancel()
		<-t.collected
		t.finish()
		return item.Item{}, r.Origin.Failure(ctx, err)
	case !collected:
		waiter.KeepReader(reader)
		return p.start(ctx, load, r, t), nil
	case t.err == nil:
		context.AfterFunc(ctx, t.finish) // a body is in transit until Redis has it, which is when ctx ends
		return d.Entry(load, t.body), nil
	case PassesThrough(t.err):
		x.Body = reader
		waiter.KeepResponse(x)
		if errors.Is(t.err, intake.ErrTooLarge) {
			return r.Page.Marker(load, d, item.Oversized), nil
		}
		load.NoStore = true // the next load may find room
		return page.Standing(r.Page.Marker(load, d, 0).Page()), nil
	default:
		return item.Item{}, r.Origin.Failure(ctx, t.err)
	}
}

// awaitBody reports whether the transfer has been collected, or is to be streamed.
func (p Pending) awaitBody(
	ctx context.Context, r *page.Request, t *transfer, previous *item.Page, waiter Waiter,
) (collected bool, err error) {
	wait := func(span time.Duration) {
		select {
		case <-t.collected:
			collected = true
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(span):
		}
	}
	wait(quickBody)
	if collected || err != nil {
		return collected, err
	}
	// The marker would displace a stale page that is being served, or may yet have to stand in for this one.
	if page.HasResponse(previous) && !previous.Has(item.Pending) {
		if d := r.Redraft(previous); waiter.HasLeft() || d.Age < d.Lifetime+d.IfError {
			deadline, _ := ctx.Deadline()
			span := min(t.timeout, max(time.Until(deadline), 0)) / 2
			wait(span)
			if !collected && err == nil && time.Since(*t.lastByte.Load()) > span {
				err = os.ErrDeadlineExceeded
			}
		}
	}
	for !collected && err == nil && p.pages.Size() >= cmp.Or(r.Store.Plan.Herd.MaxConcurrentLoads, defaultMaxPending) {
		wait(quickBody)
	}
	return collected, err
}

// start returns the marker of a page that is to be streamed, and has the page replace it in the end.
func (p Pending) start(ctx context.Context, load *page.Load, r *origin.Request, t *transfer) item.Item {
	store := r.Page.Store
	next := &pendingPage{request: r, store: store, key: load.Key, id: rand.Text(), t: t, settled: make(chan struct{})}
	bypassed := func(level cachecore.LevelStats) bool { return level.Bypassed }
	if store.HasRedis() && !slices.ContainsFunc(store.Cache.Stats().Levels, bypassed) {
		// Without the lease, each pod loads for itself.
		_, next.lease, _ = store.Cache.Leases().TryAcquire(ctx, r.Page.RemovalKey(next.id))
	}
	p.pages.Store(next.id, next)
	go func() {
		next.settle(ctx.Done())
		if len(store.Plan.Levels) == 0 { // the waiters who are still waking up have nowhere else to find the page
			time.Sleep(quickBody)
		}
		p.pages.Delete(next.id)
	}()
	return next.marker(load)
}

// Renew returns a load's expired marker again, if its body is still arriving on this pod.
func (p Pending) Renew(load *page.Load) (marker item.Item, arriving bool) {
	pending, found := p.pages.Load(string(load.Previous.Body))
	if !found {
		return item.Item{}, false
	}
	select {
	case <-pending.settled:
		return item.Item{}, false
	default:
		return pending.marker(load), true
	}
}

// Join returns nil unless a marker's body is arriving on this pod, and can still be read from its start.
func (p Pending) Join(id string) *Reader {
	if pending, found := p.pages.Load(id); found {
		return pending.t.join()
	}
	return nil
}

// Await returns once a marker has been replaced. If its pod has died, the marker is removed.
func (p Pending) Await(ctx context.Context, r *page.Resource, key, id string) error {
	if pending, found := p.pages.Load(id); found {
		select {
		case <-pending.settled:
		case <-ctx.Done():
		}
		return ctx.Err()
	}
	if !r.Store.HasRedis() {
		return nil
	}
	return r.RemoveOnce(ctx, key, id, func(ctx context.Context) bool {
		entry, err := r.Store.ReadRedis(ctx, key)
		return err != nil || entry.Page() == nil || isMarker(id, entry)
	})
}

func isMarker(id string, entry item.Item) bool {
	return entry.Page() != nil && entry.Page().Has(item.Pending) && string(entry.Body) == id
}

// pendingPage is a page whose body is arriving on this pod.
type pendingPage struct {
	request *origin.Request
	store   *page.Store
	key, id string
	t       *transfer
	// lease keeps the other pods waiting. It is empty where the marker is in this pod's memory alone.
	lease   string
	settled chan struct{}
}

// marker is fresh in Redis, where Refresh replaces it. Without Redis, Refresh would make the other pods
// drop their own copies. There it has expired from the start, so that each load is shown it, and renews it.
func (p *pendingPage) marker(load *page.Load) item.Item {
	if p.lease != "" {
		page.KeepFor(load, longestTransfer, 0, p.t.draft.Tags)
	} else {
		page.KeepFor(load, 1, longestTransfer, p.t.draft.Tags)
	}
	marker := p.t.draft.Page
	marker.Head, marker.Unsent = nil, nil
	marker.Status, marker.Flags = 0, marker.Flags&^item.Renewable|item.Pending
	return item.Paged(&marker, []byte(p.id))
}

// settle waits for the body and for the marker to be stored, and then replaces the marker.
func (p *pendingPage) settle(markerStored <-chan struct{}) {
	ctx, leaseKey := p.store.Life, p.request.Page.RemovalKey(p.id)
	stopRenewing := p.store.KeepLease(leaseKey, p.lease) // or a waiter removes the marker
	<-p.t.collected
	<-markerStored
	if p.t.err != nil && !PassesThrough(p.t.err) {
		p.store.CutLoads.Add(1)
		p.request.LogFailure("a load failed", p.request.Origin.Failure(ctx, p.t.err))
	}
	// The end of the lease wakes the waiters on other pods. Filling it costs a message to every pod, so that is done
	// only where they cannot tell from Redis that the marker needs no removing. A lease that fails to end runs out.
	switch {
	case p.lease == "":
		p.replaceInMemory(ctx)
	case p.replaceInRedis(ctx):
		_ = p.store.Cache.Leases().Release(ctx, leaseKey, p.lease)
	default:
		_ = p.store.Cache.Leases().Fill(ctx, leaseKey, p.lease, item.Item{}, page.RemovedFor)
	}
	stopRenewing()
	close(p.settled)
	p.t.finish()
}

// replacement is what a load returns for the key, given whether that still has the marker.
func (p *pendingPage) replacement(load *page.Load, hasMarker bool) item.Item {
	switch {
	case hasMarker && p.t.err == nil:
		return p.t.draft.Entry(load, p.t.body)
	case hasMarker && errors.Is(p.t.err, intake.ErrTooLarge):
		return p.request.Page.Marker(load, p.t.draft, item.Oversized)
	default:
		return page.Nothing(load)
	}
}

func (p *pendingPage) replaceInMemory(ctx context.Context) {
	replace := func(_ context.Context, load *page.Load) (item.Item, error) {
		return p.replacement(load, load.Previous != nil && isMarker(p.id, *load.Previous)), nil
	}
	// It gets the marker back if it has joined a request's flight.
	for entry := p.marker(&page.Load{}); isMarker(p.id, entry); {
		entry, _ = p.store.Cache.GetSet(ctx, p.key, replace, 0)
	}
}

// replaceInRedis reports whether a fresh entry has taken the marker's place.
func (p *pendingPage) replaceInRedis(ctx context.Context) (replaced bool) {
	hasMarker := func(ctx context.Context) bool {
		entry, err := p.store.ReadRedis(ctx, p.key)
		return err == nil && isMarker(p.id, entry)
	}
	replace := func(ctx context.Context, load *page.Load) (item.Item, error) {
		return p.replacement(load, hasMarker(ctx)), nil
	}
	// Refresh would also displace whatever a later load has stored, so it is not begun in vain.
	if hasMarker(ctx) && (p.t.err == nil || errors.Is(p.t.err, intake.ErrTooLarge)) {
		_, _ = p.store.Cache.Refresh(ctx, p.key, replace, 0)
	}
	// It is left after a cut body or a failure, and in memory alone if Redis has evicted it.
	result, err := p.store.Cache.Lookup(ctx, p.key)
	if isMarker(p.id, result.Value) {
		_ = p.store.Cache.Invalidate(ctx, p.key) // or the next request removes it
		return false
	}
	return err == nil && result.TTL > page.RemovedFor
}
