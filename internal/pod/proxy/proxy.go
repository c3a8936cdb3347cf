// Package proxy is the shared HTTP cache (RFC 9111) on a tier's proxy port.
// Flights, leases and fencing are the engine's; this package decides what may be shared.
package proxy

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
)

// MaxHeaderSize bounds a request's line and headers.
const MaxHeaderSize = 32 << 10

// Proxy is an http.Handler.
type Proxy struct {
	*backend.Backend
	origin      *url.URL
	connections *http.Transport
	// Transport reaches the origin. It may be wrapped before the first request.
	Transport http.RoundTripper
	// keyPrefix holds the origin, so that pages of an earlier one are never found.
	keyPrefix string
	// Lane, if set, takes over connections that ask for hits.
	Lane *Lane
}

// New returns a Proxy. For a tier with no origin, it answers every request by saying so.
func New(b *backend.Backend, originTLS *tls.Config) (*Proxy, error) {
	p := &Proxy{Backend: b}
	o := b.Plan.Origin
	if o == nil {
		return p, nil
	}
	var err error
	if p.origin, err = url.Parse(o.URL); err != nil {
		return nil, fmt.Errorf("origin.url: %w", err)
	}
	p.connections = newTransport(o.Timeout, originTLS)
	p.Transport = p.connections
	p.keyPrefix = fmt.Sprintf("%s%.6x", item.PagePrefix, sha256.Sum256([]byte(o.URL)))
	return p, nil
}

// ErrNoOrigin is a request for pages to a tier that has none.
var ErrNoOrigin = problem.New(http.StatusNotImplemented, "this tier has no spec.origin, so it serves only the key API and RESP")

// Key is the engine's key for a Target. Invalidating it invalidates every variant.
func (p *Proxy) Key(target string) string { return p.keyPrefix + target }

// Close frees idle connections to the origin.
func (p *Proxy) Close() {
	if p.connections != nil {
		p.connections.CloseIdleConnections()
	}
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	target, err := Target(r.URL)
	switch {
	case p.origin == nil:
		err = ErrNoOrigin
	case r.Method == http.MethodConnect || r.Method == http.MethodTrace:
		err = problem.New(http.StatusNotImplemented, "%s is not served", r.Method)
	case err != nil:
	case r.Method == "PURGE":
		err = p.purge(w, r, target)
	default:
		p.scrub(r.Header)
		if reason := bypassReason(r); reason != "" {
			p.forward(w, r, target, reason, nil)
			return
		}
		f := p.newFetch(r, target)
		defer f.leave()
		err = f.serve(w, r)
	}
	if err != nil {
		problem.Write(w, err)
	}
}

func (p *Proxy) purge(w http.ResponseWriter, r *http.Request, target string) error {
	if !p.Authorizes(r) {
		return problem.Unauthorized
	}
	err := p.Cache.Invalidate(r.Context(), p.Key(target))
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// bypassReason is the Cache-Status reason for a request that only the origin can answer, or "".
func bypassReason(r *http.Request) string {
	h := r.Header
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return "method"
	case r.ContentLength != 0 || h.Get("Upgrade") != "" || isEventStream(h.Get("Accept")):
		return "bypass"
	case h.Get("If-Match") != "" || h.Get("If-Unmodified-Since") != "":
		return "request"
	default:
		return ""
	}
}

// serve finds the request's variant, loading it if need be, and answers from it or from the origin.
func (f *fetch) serve(w http.ResponseWriter, r *http.Request) error {
	control := cacheControl(r.Header)
	key, result, err := f.find(r.Context(), control.has("no-store") || control.has("only-if-cached"))
	page := result.Value.Page()
	failure, failed := errors.AsType[*originError](err)
	if failed {
		result, page = cachecore.Result[item.Item]{Value: failure.Item, Source: cachecore.Shared}, failure.Page()
		if f.asked() {
			result.Source = cachecore.Loaded
		}
	} else if err != nil && !errors.Is(err, cachecore.ErrNotFound) {
		f.ProxyReads.Count(backend.Miss)
		w.Header().Set("Cache-Status", "cachetier; fwd=uri-miss")
		return err
	}

	suits := page != nil && f.concerns(page) && f.mayHave(page)
	// A page that must be validated serves its own load's request, but not those that waited.
	if suits && (failed || result.Stale || result.Source == cachecore.Loaded || !page.Has(item.MustValidate)) {
		f.respond(w, r, result, failed)
		return nil
	}
	if control.has("only-if-cached") {
		return problem.New(http.StatusGatewayTimeout, "only-if-cached, and nothing is cached")
	}
	if own := f.take(); own != nil {
		defer own.close()
		// The load asked for everything, which is no way to get a part of a large file.
		if r.Header.Get("Range") == "" {
			defer context.AfterFunc(r.Context(), own.cancel)()
			f.relay(w, r, own)
			return nil
		}
	}
	if page == nil || page.Status != 0 || failed || result.Source != cachecore.Hit {
		f.forward(w, r, f.target, "uri-miss", nil)
		return nil
	}
	f.forward(w, r, f.target, "bypass", func(response *http.Response) { f.reconsider(r.Context(), key, page, response) })
	return nil
}

// find returns the entry that concerns the request. If none does, the result is empty.
func (f *fetch) find(ctx context.Context, storedOnly bool) (key string, result cachecore.Result[item.Item], err error) {
	urlKey := f.Key(f.target)
	var first *item.Page
	for try := range variantTries + 1 {
		if key = urlKey; first != nil {
			key = f.variantKey(urlKey, first, try-1)
		}
		if storedOnly {
			result, err = f.Cache.Lookup(ctx, key)
		} else {
			result, err = f.Cache.Fetch(ctx, key, f.load, 0)
		}
		page := result.Value.Page()
		if err != nil || page == nil || f.concerns(page) {
			return key, result, err
		}
		if first == nil {
			first = page
		}
	}
	return "", cachecore.Result[item.Item]{}, nil
}
