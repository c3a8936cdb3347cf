package proxy

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
)

var safeMethods = []string{http.MethodGet, http.MethodHead, http.MethodOptions}

// forward streams a request to the origin and its response back, and stores nothing.
func (p *Proxy) forward(w http.ResponseWriter, r *http.Request, target, reason string, inspect func(*http.Response)) {
	if reason != "method" {
		p.ProxyReads.Count(backend.Bypass)
	}
	p.stream(w, r, target, p.Transport, func(response *http.Response) string {
		if inspect != nil {
			inspect(response)
		}
		if slices.Contains(safeMethods, r.Method) || response.StatusCode >= http.StatusBadRequest {
			return reason
		}
		// The origin has acted, so its answer must reach the client whatever becomes of this.
		if err := p.Cache.Invalidate(context.WithoutCancel(r.Context()), p.changedBy(r, target, response.Header)...); err != nil {
			p.Log.Error("a changed page could not be invalidated", "method", r.Method, "error", err)
			return reason + "; detail=invalidation-failed"
		}
		return reason
	})
}

// relay streams a response that a load got for this client alone.
func (f *fetch) relay(w http.ResponseWriter, r *http.Request, own *exchange) {
	f.ProxyReads.Count(backend.Miss)
	if r.Method == http.MethodHead {
		own.close()
		own.Body = http.NoBody
	}
	f.stream(w, r, f.target, answered{own.Response}, func(*http.Response) string { return "uri-miss" })
}

// answered is a transport that has its response already.
type answered struct{ response *http.Response }

func (a answered) RoundTrip(*http.Request) (*http.Response, error) { return a.response, nil }

func (p *Proxy) stream(w http.ResponseWriter, r *http.Request, target string, transport http.RoundTripper, reason func(*http.Response) string) {
	// An earlier response on this connection may have set one.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Time{})
	relay := httputil.ReverseProxy{
		Transport: transport,
		ErrorLog:  slog.NewLogLogger(p.Log.Handler(), slog.LevelDebug),
		Rewrite: func(request *httputil.ProxyRequest) {
			request.Out.URL, request.Out.Host = p.originURL(target), ""
			request.Out.Header.Add("Via", via)
			request.SetXForwarded()
			// Only the address is ours to vouch for; the host is whatever the client said.
			request.Out.Header.Del("X-Forwarded-Host")
			request.Out.Header.Del("X-Forwarded-Proto")
		},
		ModifyResponse: func(response *http.Response) error {
			response.Header.Add("Cache-Status", "cachetier; fwd="+reason(response))
			if _, typed := response.Header["Content-Type"]; !typed {
				w.Header()["Content-Type"] = nil
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { problem.Write(w, p.originProblem(err)) },
	}
	relay.ServeHTTP(w, r)
}

// changedBy returns the keys that a successful unsafe request invalidates (RFC 9111, section 4.4).
func (p *Proxy) changedBy(r *http.Request, target string, response http.Header) []string {
	keys := []string{p.Key(target)}
	for _, name := range []string{"Location", "Content-Location"} {
		location, err := p.originURL(target).Parse(response.Get(name))
		if err != nil || response.Get(name) == "" || location.Host != p.origin.Host && location.Host != r.Host {
			continue
		}
		if other, ok := p.belowBase(location); ok {
			keys = append(keys, p.Key(other))
		}
	}
	return keys
}

func (p *Proxy) belowBase(location *url.URL) (string, bool) {
	full, err := Target(location)
	target, below := strings.CutPrefix(full, p.origin.EscapedPath())
	return target, err == nil && below && strings.HasPrefix(target, "/")
}

// reconsider removes a marker once the origin gives a response that could be stored in its place.
func (f *fetch) reconsider(ctx context.Context, key string, marker *item.Page, response *http.Response) {
	now := time.Now()
	v := f.judge(response.StatusCode, response.Header, now, now)
	// A body of unknown length may be the very reason for the marker.
	fits := response.ContentLength <= f.maxBody(response.Header) && (response.ContentLength >= 0 || !marker.Has(item.Oversized))
	if v.storable && fits && v.flags&f.needs == f.needs && !isEventStream(response.Header.Get("Content-Type")) {
		_ = f.Cache.Invalidate(ctx, key) // the marker runs out otherwise
	}
}
