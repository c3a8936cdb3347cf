// Package proxy is the shared HTTP cache (RFC 9111) on a tier's proxy port. It takes a request through the
// phases below, and decides whether a page or the origin answers it.
//
// One rule keeps it safe: whatever a load sends that can change a page is in the page's key or
// selector, and whatever is left out of those is not sent. The visitor's address is the one exception.
//
// Each of its packages imports only those after it: h1, reply, lookup, purge, fill, origin, page, rfc9111, message.
package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/time/rate"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/fill"
	"github.com/cachetier/cachetier/internal/pod/proxy/h1"
	"github.com/cachetier/cachetier/internal/pod/proxy/lookup"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/reply"
	"github.com/cachetier/cachetier/internal/pod/tracing"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// Limits of the proxy port.
const (
	// MaxHeaderSize bounds a request's line and headers.
	MaxHeaderSize = 32 << 10
	MaxTargetSize = page.MaxTargetSize
	IdleTimeout   = h1.IdleTimeout
)

var errNoOrigin = problem.New(http.StatusNotImplemented,
	"this tier has no spec.origin, so it serves only the key API and RESP")

// Proxy is an http.Handler. Its exported fields may be changed before the first request.
type Proxy struct {
	// Origins is empty for a tier that has none. The proxy then answers every request by saying so.
	Origins origin.Set

	store         *page.Store
	searches      *lookup.Shared
	end           context.CancelFunc
	refusedPurges rate.Sometimes
}

// New returns a Proxy. hasOlderPods reports whether a pod of an earlier release is on the channel.
func New(b *backend.Backend, originTLS *tls.Config, hasOlderPods func(context.Context) (bool, error)) (*Proxy, error) {
	p := &Proxy{refusedPurges: rate.Sometimes{First: 10, Interval: time.Second}}
	if settings := b.Plan.Origin; settings != nil {
		var err error
		if p.Origins, err = origin.NewSet(settings, originTLS); err != nil {
			return nil, err
		}
		p.searches = lookup.NewShared()
	}
	life, end := context.WithCancel(context.Background())
	p.store, p.end = page.NewStore(life, b, hasOlderPods), end
	return p, nil
}

// LogTo gives each request a line in a log. It must come before the first.
func (p *Proxy) LogTo(log *slog.Logger) { p.store.AccessLog = log }

// Lane is the fast path for simple GETs.
type Lane = h1.Lane

// NewLane returns a Lane for a Proxy that has an origin. standard leads to the Proxy, and has a timer and a tracer of
// its own.
func NewLane(p *Proxy, standard http.Handler, timed func(time.Duration), tracer *tracing.Tracer, addr net.Addr) *Lane {
	return h1.NewLane(p.store, h1.Handler{Standard: standard, Simple: p.serve, Timed: timed, Tracer: tracer}, addr)
}

// NewPurge is page.NewPurge for the key API.
func (p *Proxy) NewPurge(urls, prefixes []string) (*page.Purge, error) {
	return page.NewPurge(p.store, urls, prefixes)
}

// WhyLoadsFail returns the latest cause while every request to one of the origins fails, and otherwise "".
func (p *Proxy) WhyLoadsFail() string { return p.Origins.WhyFailing() }

// Close ends the transfers that no request waits for, and frees idle connections to the origins.
func (p *Proxy) Close() {
	p.end()
	p.Origins.Close()
}

// phases are what happens to a request, in order, until one has answered it. An error is an answer too.
var phases = []func(*request) error{
	(*request).parse,
	(*request).purge,
	(*request).identify,
	(*request).bypass,
	(*request).useCache,
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	if p.store.Plan.Origin == nil {
		problem.Write(w, errNoOrigin)
		return
	}
	reply.ServeStandard(w, in, p.store, func(ctx context.Context, out *reply.Writer) { p.serve(ctx, out, page.Result{}) })
}

func (p *Proxy) serve(ctx context.Context, out *reply.Writer, peeked page.Result) {
	r := p.newRequest(out.Request.Peer, out.Request.Header)
	r.ctx, r.in, r.out, r.search.Client, r.search.Peeked = ctx, &out.Request, out, out, peeked
	if p.store.AccessLog != nil {
		defer r.log(time.Now())
	}
	for _, phase := range phases {
		if err := phase(r); err != nil {
			problem.Write(r.out.AsStandard(), err)
		}
		if r.out.Status() != 0 {
			return
		}
	}
}

// request is one request on its way through the phases.
type request struct {
	store *page.Store
	proxy *Proxy
	// ctx may outlast the request.
	ctx context.Context
	in  *reply.Request
	out *reply.Writer
	// target is the path and query that the client asked for, and trusted is set if it came by a trusted proxy.
	target  string
	trusted bool

	page   page.Request
	origin origin.Request
	search lookup.Search
	// outdatedHead is that of fill.File. Once it is set, the request has used up its one new start.
	outdatedHead string
}

func (p *Proxy) newRequest(peer string, header *message.Header) *request {
	r := &request{store: p.store, proxy: p}
	r.origin = origin.Request{Page: &r.page, Peer: peer, Header: header}
	r.search = lookup.Search{Shared: p.searches, Page: &r.page, Origin: &r.origin}
	return r
}

// parse refuses a request that names no path.
func (r *request) parse() (err error) {
	if r.in.Method == http.MethodConnect {
		return problem.New(http.StatusNotImplemented, "%s is not served", r.in.Method)
	}
	if r.in.HTTP2 { // net/http checks only those of HTTP/1
		if !httpguts.ValidHeaderFieldName(r.in.Method) || !httpguts.ValidHostHeader(r.in.Host) {
			return problem.New(http.StatusBadRequest, "the method or the host is not valid")
		}
		r.in.Header.Del("Host")
	}
	r.trusted = r.store.Sites.Trusts(r.in.Peer)
	if r.target = r.in.Target; r.in.URL != nil {
		r.target, err = page.Target(r.in.URL)
	}
	return err
}

func (r *request) site() (page.Site, error) {
	if r.trusted {
		return r.store.Sites.Of(r.in.Header.Values("X-Forwarded-Proto"), r.in.Host)
	}
	return r.store.Sites.Of(nil, r.in.Host)
}

// identify finds the URL's key, rule and origin, and removes the headers that the client had no right to send.
func (r *request) identify() error {
	site, err := r.site()
	if err != nil {
		return err
	}
	r.route(site)
	r.out.Origin = &r.origin
	return nil
}

func (r *request) route(site page.Site) {
	r.page.Resource = r.store.Resource(site, r.target)
	r.origin.Origin = r.proxy.Origins.For(r.page.Policy)
	r.origin.Scrub(r.trusted)
}

// bypass forwards a request that only the origin can answer.
func (r *request) bypass() error {
	reason := r.page.BypassReason(&r.in.Request, r.target)
	switch {
	case reason == "":
		return nil
	case reason == "method": // it is no read, and so no miss
	case r.page.Policy.Bypass || reason == page.BypassedByCookie:
		r.count(backend.Bypass, report.MissRule)
	default:
		r.count(backend.Bypass, report.MissUncacheableRequest)
	}
	r.forward(r.target, reason, func(*message.Response) {})
	return nil
}

// useCache looks the request up, which loads its page on a miss, and answers with what that has found.
func (r *request) useCache() error {
	r.page.SetHeader(r.in.Header)
	err := r.lookUpAndAnswer()
	if errors.Is(err, fill.ErrNewVersion) { // the old head is gone, and nothing has been sent
		err = r.lookUpAndAnswer()
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, page.ErrNothingCached):
		r.count(backend.Miss, report.MissUncacheableRequest)
	default:
		r.count(backend.Miss, report.MissError)
	}
	r.out.Header().Set("Cache-Status", r.out.CacheStatus("uri-miss"))
	return origin.ForClient(err)
}

func (r *request) log(began time.Time) {
	path, _, _ := strings.Cut(r.in.Target, "?")
	if r.in.URL != nil {
		path = page.EscapedPath(r.in.URL)
	}
	r.store.LogAccess(&page.Access{
		Peer: r.in.Peer, ForwardedFor: r.in.Header.Values("X-Forwarded-For"), Method: r.in.Method, Host: r.in.Host,
		Path: path, Began: began, Status: r.out.Status(), Bytes: r.out.Written(), CacheStatus: r.out.LastCacheStatus(),
	})
}
