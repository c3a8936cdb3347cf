package lookup

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/fill"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// loader makes the entry at one place.
type loader struct {
	search  *Search
	request *page.Request
	at      page.Place
	waiter  waiter
}

// load is what the engine calls. What it returns is shared, so a response that may not be goes to
// the request's own waiter, and the others get a marker.
func (l *loader) load(ctx context.Context, load *page.Load) (item.Item, error) {
	if entry, done := l.withoutOrigin(ctx, load); done {
		return entry, nil
	}
	if !l.startLoading() {
		return page.Nothing(load), nil
	}
	if !page.HasResponse(page.Previous(load)) {
		defer l.announceIfSlow(ctx)()
	}
	entry, err := l.fromOrigin(ctx, load, load.Previous)
	if err != nil {
		l.search.Origin.LogFailure("a load failed", err)
	}
	if !errors.Is(ctx.Err(), context.Canceled) {
		l.search.Origin.Origin.Health.Note(err)
	}
	return entry, err
}

// withoutOrigin makes the entries that follow from the previous one alone.
func (l *loader) withoutOrigin(ctx context.Context, load *page.Load) (entry item.Item, done bool) {
	switch r, previous := l.request, page.Previous(load); {
	case previous == nil:
		return r.Fork(l.at, load)
	case page.IsUntagged(previous):
		return item.Item{}, false
	case previous.Has(item.Directory):
		return r.Renew(load), true
	case previous.Has(item.Pending):
		return l.search.Shared.pending.Renew(load)
	case l.at.Depth < page.Deepest && l.mustMove(previous):
		return r.Split(ctx, l.at, load, previous.Flags), true
	case !page.HasResponse(previous) && r.Concerns(previous) && !previous.Has(item.Oversized) &&
		!rfc9111.Narrows(r.Header):
		// The origin's answers to a Range or a condition would never show that the marker can go.
		return r.Renew(load), true
	default:
		return item.Item{}, false
	}
}

// mustMove reports whether an expired entry is another's, or would keep other variants waiting for its load.
func (l *loader) mustMove(previous *item.Page) bool {
	return !l.request.Concerns(previous) || page.HasResponse(previous) &&
		(!l.request.MayHave(previous) || l.search.Shared.variants.HasAny(l.at.Family(previous)))
}

// fromOrigin makes one attempt, which revalidates stored if that is not nil.
func (l *loader) fromOrigin(ctx context.Context, load *page.Load, stored *item.Item) (item.Item, error) {
	r, previous := l.request, page.Previous(load)
	attempt, cancel := context.WithTimeout(ctx, l.search.Origin.Origin.Timeout)
	defer cancel()
	x, said, err := l.validate(attempt, stored)
	if err != nil {
		l.waiter.note(Outcome{Found: said})
		return item.Item{}, err
	}
	confirmed := x.StatusCode != said.OriginStatus
	d := r.Draft(x.Head(), previous, confirmed)
	l.waiter.note(Outcome{Found: said, ArrivedExpired: d.ArrivesExpired()})
	storable := d.Storable(r.Needs)
	// What the origin gives one user says nothing against the copy that is kept for the others.
	displaces := l.at.Depth < page.Deepest && previous != nil && previous.Has(page.HasOurTags) &&
		!r.IsAnonymousTo(previous.Vary) && (!storable || !slices.Equal(d.Vary, previous.Vary))
	switch {
	case confirmed && previous.Has(item.Sliced) && (displaces || !storable):
		x.Close() // there is no body to hand to this client
		return l.fromOrigin(ctx, load, nil)
	case d.IsFailure():
		return item.Item{}, l.shareFailure(attempt, x, d)
	case displaces:
		l.waiter.KeepResponse(x)
		return r.Split(ctx, l.at, load, 0), nil
	case !storable:
		l.waiter.KeepResponse(x)
		return r.Marker(load, d, 0), nil
	}
	l.dropOutdatedParent(ctx, d)
	switch {
	case confirmed:
		x.Close()
		if previous.Has(item.Sliced) {
			d.MarkSliced()
		}
		return d.Entry(load, stored.Body), nil
	case x.ContentLength <= r.Store.MaxBody(x.Header):
		return l.search.Shared.pending.Receive(ctx, load, l.search.Origin, x, d, &l.waiter)
	case r.Store.CanSlice(x.Response):
		return fill.StartSlices(ctx, load, l.search.Origin, x, d), nil
	default:
		l.waiter.KeepResponse(x)
		return r.Marker(load, d, item.Oversized), nil
	}
}

// validate asks the origin. If that confirms the stored page, the response is made from it, and so has another
// status than the origin said.
func (l *loader) validate(ctx context.Context, stored *item.Item) (x *origin.Exchange, said page.Found, err error) {
	var header *message.Header
	if stored != nil {
		if p := stored.Page(); p != nil && p.Has(item.Renewable) && l.request.Concerns(p) && l.request.MayHave(p) {
			header = page.HeaderOf(p)
		}
	}
	said.HadPrevious = header != nil
	if x, err = l.search.Origin.Get(ctx, rfc9111.Conditions(header), l.search.Client.QueueHint); err != nil {
		return nil, said, err
	}
	said.OriginStatus = x.StatusCode
	if x.StatusCode != http.StatusNotModified || !rfc9111.HasValidator(header) {
		return x, said, nil
	}
	if !rfc9111.Freshen(header, stored.Page().Vary, x.Header) {
		x.Close()
		return l.validate(ctx, nil)
	}
	_ = x.Body.Close()
	x.StatusCode, x.Header = page.StatusOf(stored.Page()), header
	x.Body, x.ContentLength = io.NopCloser(bytes.NewReader(stored.Body)), int64(len(stored.Body))
	return x, said, nil
}

// dropOutdatedParent removes a directory once the origin has stopped varying by one of its headers.
func (l *loader) dropOutdatedParent(ctx context.Context, d *page.Draft) {
	if l.at.Parent == nil || !l.at.Parent.Has(item.Directory) || d.Status != http.StatusOK {
		return
	}
	// An origin may leave these out when the request had no use for them.
	outdated := func(name string) bool {
		return !slices.Contains(d.Vary, name) && name != "Accept-Encoding" && len(l.request.Values(name)) > 0
	}
	if slices.ContainsFunc(l.at.Parent.Vary, outdated) {
		_ = l.request.Store.Cache.Invalidate(ctx, l.at.ParentKey) // or it only keeps more variants than it need
	}
}

// shareFailure returns the error for a server error, with its body if the waiters may have that.
func (l *loader) shareFailure(ctx context.Context, x *origin.Exchange, d *page.Draft) error {
	if !d.Private() && l.request.Needs&^d.Flags == 0 && d.Obstacle != rfc9111.EventStream {
		hold := l.request.Store.Budget.Hold()
		defer hold.Release()
		noWait, cancel := context.WithCancel(ctx)
		cancel()
		body, err := hold.ReadAll(noWait, x.Body, x.ContentLength, l.request.Store.MaxBody(x.Header))
		if !fill.PassesThrough(err) {
			x.Close()
			if err != nil {
				return l.search.Origin.Origin.Failure(ctx, err)
			}
			return &origin.ErrorResponse{Entry: item.Paged(&d.Page, body), Status: x.StatusCode}
		}
		x.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(body), x.Body), x.Body}
	}
	l.waiter.KeepResponse(x) // a stale page may still stand in for it
	return &origin.ErrorResponse{Entry: item.Paged(&item.Page{}, nil), Status: x.StatusCode}
}
