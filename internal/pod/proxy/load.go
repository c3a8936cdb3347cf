package proxy

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

const (
	// markerLifetime is how long a URL is remembered as not worth waiting on.
	markerLifetime = 30 * time.Second
	// keepExpired is how long an expired page is held for its validator and its generation.
	keepExpired = 10 * time.Minute
)

// fetch is one client's request on its way through the cache. Its load may outlast the handler.
type fetch struct {
	*Proxy
	asker
	target string
	// header is what a load sends.
	header http.Header

	mu sync.Mutex
	// own is a response that the load got for this client alone.
	own *exchange
	// originStatus is what the origin said to this request's load, and hadPrevious whether a stale page was there.
	originStatus int
	hadPrevious  bool
	left         bool
}

func (p *Proxy) newFetch(r *http.Request, target string) *fetch {
	header := r.Header.Clone()
	removeHopByHop(header)
	for name := range header {
		if withheld(name) {
			delete(header, name)
		}
	}
	return &fetch{Proxy: p, asker: askerOf(header.Values), target: target, header: header}
}

// originError is a server error that states no lifetime. As an error it is retried, may be masked
// by a stale page, and is shared only by the flight's waiters.
type originError struct {
	item.Item
	status int
}

func (e *originError) Error() string { return fmt.Sprintf("the origin answered %d", e.status) }

func isServerError(status int) bool { return status == 500 || status >= 502 && status <= 504 }

// load is the engine's loader. What it returns is shared, so a response that may not be goes to
// the client on the side, and the waiters get a marker.
func (f *fetch) load(ctx context.Context, load *cachecore.Load[item.Item]) (item.Item, error) {
	hold := f.Budget.Hold()
	loaded, err := f.loadInto(ctx, load, &hold)
	if len(loaded.Body) == 0 {
		hold.Release()
	} else { // a body is in transit until Redis has it, which is when the engine ends ctx
		context.AfterFunc(ctx, hold.Release)
	}
	return loaded, err
}

func (f *fetch) loadInto(ctx context.Context, load *cachecore.Load[item.Item], hold *intake.Hold) (item.Item, error) {
	ctx, cancel := context.WithTimeout(ctx, f.Plan.Origin.Timeout)
	defer cancel()
	x, err := f.validate(ctx, load.Previous)
	if err != nil {
		return item.Item{}, err
	}
	v := f.judge(x.StatusCode, x.Header, x.sent, x.received)
	if x.confirmed != nil {
		// The body was made without consent that only the 304 gives.
		v.flags &^= (item.ServesAuthorization | item.ServesCookie) &^ x.confirmed.Flags
	}
	page := &item.Page{Vary: v.vary, Selector: selector(v.vary, f.values), Generation: generationAfter(load.Previous, v.vary)}
	failed := isServerError(x.StatusCode) && !v.stated
	needsConsent := v.flags&f.needs != f.needs
	if failed && (v.private || needsConsent) {
		// Its body is this client's alone, but a stale page may still stand in for it.
		f.keep(x)
		return item.Item{}, &originError{item.Paged(&item.Page{}, nil), x.StatusCode}
	}

	var body []byte
	shared := (v.storable || failed) && !needsConsent && !isEventStream(x.Header.Get("Content-Type"))
	if shared {
		body, err = hold.ReadAll(ctx, x.Body, x.ContentLength, f.maxBody(x.Header))
		if shared = err == nil; errors.Is(err, intake.ErrTooLarge) || errors.Is(err, intake.ErrBusy) {
			x.prepend(bytes.NewReader(body))
			page.Flags = item.Oversized
		} else if err != nil {
			x.close()
			return item.Item{}, f.failure(ctx, err)
		}
	}
	load.Fixed = true
	if !shared {
		f.keep(x)
		return f.marker(load, page), nil
	}
	x.close()
	page.Status, page.Head, page.Flags = x.StatusCode, headOf(x.Header), v.flags|item.Renewable
	if failed {
		return item.Item{}, &originError{item.Paged(page, body), x.StatusCode}
	}
	page.Age = v.age + time.Since(x.received)
	overdue := max(page.Age-v.lifetime, 0)
	load.Lifetime, load.Tags = max(v.lifetime-page.Age, 1), v.tags
	load.StaleWhileRevalidate, load.StaleIfError = max(v.whileRevalidate-overdue, 0), max(v.ifError-overdue, 0)
	if hasValidator(x.Header) || len(v.vary) > 0 {
		load.KeepExpired = keepExpired
	}
	return item.Paged(page, body), nil
}

func (f *fetch) marker(load *cachecore.Load[item.Item], page *item.Page) item.Item {
	if f.needs != 0 {
		page.Flags |= item.OnlyCredentialed
	}
	if slices.Contains(page.Vary, "*") {
		page.Vary, page.Selector = nil, ""
	}
	load.Lifetime, load.StaleWhileRevalidate, load.StaleIfError = markerLifetime, 0, 0
	load.KeepExpired = markerLifetime // for its generation
	return item.Paged(page, nil)
}

// maxBody is the largest body that fits in the tier with this header.
func (p *Proxy) maxBody(header http.Header) int64 {
	limit := p.Plan.MaxValueSize
	if n := len(p.Plan.Levels); n > 0 && p.Plan.Levels[n-1].Memory != nil {
		// The engine refuses what its deepest level could never hold. The rest is for the key and the tags.
		limit = min(limit, p.Plan.Levels[n-1].Memory.MaxBytes/2-int64(len(headOf(header))))
	}
	return limit
}

func generationAfter(previous *item.Item, vary []string) string {
	if previous != nil && previous.Page() != nil && slices.Equal(previous.Page().Vary, vary) {
		return previous.Page().Generation
	}
	return rand.Text()[:13]
}

func isEventStream(mediaTypes string) bool {
	return strings.Contains(strings.ToLower(mediaTypes), "text/event-stream")
}

// validate gets the response, and if the origin confirms the previous page, makes one of that.
func (f *fetch) validate(ctx context.Context, previous *item.Item) (*exchange, error) {
	header, stored := f.header.Clone(), http.Header{}
	header.Set("Via", via)
	if _, named := header["User-Agent"]; !named {
		header.Set("User-Agent", "") // or Go sends its own
	}
	if previous != nil {
		if page := previous.Page(); page != nil && page.Has(item.Renewable) && f.concerns(page) && f.mayHave(page) {
			addHead(stored, page)
		}
	}
	for validator, condition := range map[string]string{"Etag": "If-None-Match", "Last-Modified": "If-Modified-Since"} {
		if value := stored.Get(validator); value != "" {
			header.Set(condition, value)
		}
	}
	x, err := f.get(ctx, f.target, header)
	f.note(x, len(stored) > 0)
	if err != nil || x.StatusCode != http.StatusNotModified || !hasValidator(stored) {
		return x, err
	}
	if tag := x.Header.Get("Etag"); tag != "" && stored.Get("Etag") != "" && !sameEntity(tag, stored.Get("Etag")) {
		x.close() // it confirms some other page (RFC 9111, section 4.3.4)
		return f.validate(ctx, nil)
	}
	_ = x.Body.Close()
	x.confirmed = previous.Page()
	x.StatusCode, x.Header = previous.Page().Status, freshened(previous.Page(), x.Header)
	x.Body, x.ContentLength = io.NopCloser(bytes.NewReader(previous.Body)), int64(len(previous.Body))
	return x, nil
}

// note records an attempt, and drops what an earlier one left.
func (f *fetch) note(x *exchange, hadPrevious bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.own != nil {
		f.own.close()
	}
	f.own, f.originStatus, f.hadPrevious = nil, 0, hadPrevious
	if x != nil {
		f.originStatus = x.StatusCode
	}
}

// keep hands a response to the handler, if that is still there.
func (f *fetch) keep(x *exchange) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.left || !x.detach() {
		x.close()
	} else {
		f.own = x
	}
}

// take returns the response that was kept, if any, which the caller must close.
func (f *fetch) take() *exchange {
	f.mu.Lock()
	defer f.mu.Unlock()
	own := f.own
	f.own = nil
	return own
}

func (f *fetch) leave() {
	f.mu.Lock()
	f.left = true
	f.mu.Unlock()
	if own := f.take(); own != nil {
		own.close()
	}
}
