// Package lookup owns the way from a request to its entry: through the URL's key and its variants' keys, and on a
// miss through the load that the engine runs once for the tier. Flights, leases and fencing are the engine's.
package lookup

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/fill"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

const (
	// readTries bounds how often a request reads one key again, because what it found there was gone.
	readTries = 4
	// untaggedTries is how many slots release 0.1.0 tries for a variant.
	untaggedTries = 4
)

// Shared is what the searches of one pod share.
type Shared struct {
	variants page.VariantLog
	pending  fill.Pending
	// announced has the credentials of this pod's slow loads, by key.
	announced *xsync.Map[string, string]
	permits   permits
}

// NewShared returns a Shared that has seen no request.
func NewShared() *Shared {
	return &Shared{
		pending: fill.NewPending(), announced: xsync.NewMap[string, string](), permits: permits{taken: map[Permit]int{}},
	}
}

// Search is one request's look for its entry. Its loads may outlast the request.
type Search struct {
	Shared *Shared
	Page   *page.Request
	Origin *origin.Request
	// Client gets the 1xx responses of the request's own load, which it must not hold up.
	Client interface {
		QueueHint(status int, header *message.Header)
	}
	// Peeked is what the lane has found at the URL's key, if anything. So the level's hits count it once.
	Peeked page.Result
}

// Outcome is what a search found, and what its load left for this client alone.
type Outcome struct {
	page.Found
	// ArrivedExpired is set if the response to its load was too old to answer any later request.
	ArrivedExpired bool
	// Own is a response that may not be shared.
	Own *origin.Exchange
	// Arriving is the body of a Pending page.
	Arriving *fill.Reader
	// Alone is set if the request gave up waiting for another's load.
	Alone *Permit
}

// Close ends the bodies that the outcome holds.
func (o *Outcome) Close() {
	if o.Own != nil {
		o.Own.Close()
	}
	if o.Arriving != nil {
		_ = o.Arriving.Close()
	}
}

// Find returns the entry that concerns the request, and unless storedOnly loads one that is missing.
func (s *Search) Find(ctx context.Context, storedOnly bool) (Outcome, error) {
	r, variants := s.Page, &s.Shared.variants
	at, firstFamily := page.Place{Key: r.Key}, ""
	for {
		found, err := s.read(ctx, at, storedOnly)
		entry := found.Value.Page()
		if err != nil || entry == nil || found.Failed || found.Own != nil || r.Concerns(entry) {
			return found, err
		}
		found.Close()
		switch at.Depth {
		case page.Deepest:
			return Outcome{}, nil
		case 0:
			firstFamily = at.Family(entry)
			if older := s.findUntagged(ctx, entry); older.Value.Page() != nil {
				return older, nil
			}
		default:
			variants.Add(at.Family(entry))
		}
		selector := r.Selector(entry.Vary, false)
		// However many visitors bring their own cookie, those with none are likely to come again.
		likely := r.Needs == 0 && !r.HasKeyValues() && slices.Contains(entry.Vary, "Cookie")
		storedOnly = storedOnly || !variants.Admits(firstFamily, selector) && !likely
		at = r.Below(at, entry, selector, r.Needs)
	}
}

// findUntagged looks for the request's variant where release 0.1.0 would have stored it, if that stored the first.
func (s *Search) findUntagged(ctx context.Context, first *item.Page) Outcome {
	for try := 0; try < untaggedTries && page.IsUntagged(first); try++ {
		found, _ := s.read(ctx, page.Place{Key: s.Page.SlotKey(first, s.Page.Selector(first.Vary, true), try)}, true)
		found.Close()
		if entry := found.Value.Page(); entry == nil || page.IsUntagged(entry) && s.Page.Concerns(entry) {
			return found
		}
	}
	return Outcome{}
}

// Answers reports whether the client may be served from what was found.
func (s *Search) Answers(found *Outcome) bool {
	entry := found.Value.Page()
	return entry != nil && s.Page.Concerns(entry) && s.Page.Accepts(&found.Found)
}

// read returns the entry at a place. It waits out a page that is arriving on another pod.
func (s *Search) read(ctx context.Context, at page.Place, storedOnly bool) (Outcome, error) {
	r := s.Page
	for try := range readTries {
		found, err := s.askEngine(ctx, at, storedOnly)
		switch entry := found.Value.Page(); {
		case err != nil || found.Alone != nil || found.Failed || entry == nil && storedOnly:
			return found, err
		case entry == nil: // it joined a flight that had nothing to store
		case page.IsUntagged(entry) && r.Concerns(entry) && !r.Store.Untagged.AreValid(ctx):
			found.Close()
			if storedOnly || r.RemoveOnce(ctx, at.Key, entry.Generation, nil) != nil {
				return Outcome{}, nil //nolint:nilerr // the request goes to the origin
			}
		case entry.Has(item.Pending) && found.Arriving == nil && s.Answers(&found):
			id := string(found.Value.Body)
			if found.Arriving = s.Shared.pending.Join(id); found.Arriving != nil {
				return found, nil
			}
			if storedOnly || s.Shared.pending.Await(ctx, &r.Resource, at.Key, id) != nil {
				return Outcome{}, nil //nolint:nilerr // the request goes to the origin
			}
			if try == readTries-1 && r.Store.HasRedis() { // Redis has evicted the marker, and memory alone has it
				_ = r.RemoveOnce(ctx, at.Key, "left "+id, nil) // the request goes to the origin either way
			}
			time.Sleep(time.Duration(try) * 20 * time.Millisecond) // with mode Eventual, the marker goes a little later
		default:
			return found, nil
		}
	}
	return Outcome{}, nil
}

// askEngine makes one call of the engine for one key.
func (s *Search) askEngine(ctx context.Context, at page.Place, storedOnly bool) (o Outcome, err error) {
	result, found := s.Peeked, at.Key == s.Page.Key && s.Peeked.Value.Page() != nil
	if found {
		s.Peeked = page.Result{}
	} else {
		result, found = s.Page.Store.Cache.Peek(at.Key)
	}
	if !found && storedOnly {
		result, err = s.Page.Store.Cache.Lookup(ctx, at.Key)
	} else if !found {
		l := &loader{search: s, request: s.Page, at: at}
		result, err = l.fetchUnlessHeldUp(ctx)
		l.waiter.unlessLeft(func() { o, l.waiter.left = l.waiter.outcome, true })
		if o.Alone != nil {
			return Outcome{Alone: o.Alone}, nil
		}
	}
	o.Result, o.Key = result, at.Key
	if response, ok := errors.AsType[*origin.ErrorResponse](origin.AsLocal(err)); ok {
		o.Result, o.Failed = page.Result{Value: response.Entry}, true
		o.SetLoaded()
		return o, nil
	}
	if errors.Is(err, cachecore.ErrNotFound) {
		err = nil
	}
	if entry := result.Value.Page(); o.Arriving != nil && (entry == nil || !entry.Has(item.Pending)) {
		_ = o.Arriving.Close()
		o.Arriving = nil
	}
	return o, err
}

// SetLoaded is for a page that comes straight from a load: the request's own, or one that it waited for.
func (o *Outcome) SetLoaded() {
	o.Age, o.Source = 0, cachecore.Shared
	if o.OriginStatus != 0 {
		o.Source = cachecore.Loaded
	}
}

// waiter is the request's end of a load. The engine may run the load after the request has left.
type waiter struct {
	mu sync.Mutex
	// left is set once the request has taken the outcome, and loading once its load has asked the origin.
	left, loading bool
	outcome       Outcome
}

// unlessLeft makes a change if the request is still waiting, and reports whether it is.
func (w *waiter) unlessLeft(change func()) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.left {
		return false
	}
	change()
	return true
}

// note records an attempt, and drops what an earlier one left.
func (w *waiter) note(attempt Outcome) {
	w.unlessLeft(func() {
		w.outcome.Close()
		w.outcome = attempt
	})
}

func (w *waiter) KeepResponse(x *origin.Exchange) {
	if !x.Detach() || !w.unlessLeft(func() { w.outcome.Own = x }) {
		x.Close()
	}
}

func (w *waiter) KeepReader(reader *fill.Reader) {
	if !w.unlessLeft(func() { w.outcome.Arriving = reader }) {
		_ = reader.Close()
	}
}

func (w *waiter) HasLeft() bool { return !w.unlessLeft(func() {}) }
