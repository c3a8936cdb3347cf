// Package origin owns one origin: its address, its connections, its health, the headers that it is told, and the
// URLs in its answers. All of that is in the value Origin, and a Set has one for each rule that names its own.
//
// A request that meets a connection which the origin has just closed is repeated by package transport.
// The retries of origin.retries are the engine's, since they repeat a whole load.
package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin/transport"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

const (
	// MaxHeaderSize bounds a response's line and headers, apart from those that carry tags.
	MaxHeaderSize = 64 << 10
	// maxTagHeaderSize is the further room for those.
	maxTagHeaderSize = 256 << 10
)

var errLargeHeaders = errors.New("the response's headers exceeded their limit")

// surrogateCapability gives the origin the name by which Surrogate-Control can address this cache.
const surrogateCapability = rfc9111.SurrogateName + `="Surrogate/1.0"`

// RoundTripper is [transport.Transport], or stands in for it. It may not keep a request's Header.
type RoundTripper interface {
	RoundTrip(context.Context, *message.Request, message.Hints) (*message.Response, error)
}

// Origin is an HTTP service behind the tier.
type Origin struct {
	// Transport may be wrapped before the first request.
	Transport RoundTripper
	// Timeout bounds one attempt, and a silence in a body.
	Timeout time.Duration
	// Health is shared by the Origins that have one address.
	Health *Health

	base *url.URL
	// basePath is escaped.
	basePath    string
	connections *transport.Transport
}

// New returns an Origin that has no connection yet.
func New(address string, timeout time.Duration, secure *tls.Config) (*Origin, error) {
	base, err := url.Parse(address)
	if err != nil {
		return nil, fmt.Errorf("origin.url: %w", err)
	}
	t := transport.New(transport.Options{
		Origin: base, TLS: secure, Timeout: timeout, MaxHeaderSize: MaxHeaderSize + maxTagHeaderSize,
	})
	return &Origin{
		Transport: t, Timeout: timeout, Health: &Health{}, base: base, basePath: base.EscapedPath(), connections: t,
	}, nil
}

// Close frees the idle connections.
func (o *Origin) Close() { o.connections.Close() }

// urlOf joins the base and a target, which starts with a slash and so cannot change the host.
func (o *Origin) urlOf(target string) *url.URL {
	u := *o.base
	path, query, hasQuery := strings.Cut(target, "?")
	u.RawPath, u.RawQuery, u.ForceQuery = o.basePath+path, query, hasQuery
	u.Path, _ = url.PathUnescape(u.RawPath) // both parts came from parsed URLs
	return &u
}

// Request is what an origin is told of one client's request.
type Request struct {
	Origin *Origin
	Page   *page.Request
	// Peer is the host and port that connected, or empty for an explanation.
	Peer string
	// Header is the client's own, with what concerns the connection.
	Header *message.Header
}

// Exchange is a GET to the origin whose body may outlive the load that began it.
type Exchange struct {
	*message.Response
	// source is the Body as it came.
	source         io.ReadCloser
	sent, received time.Time
	hidTerms       bool
}

// Get asks for the page as a load does: with no header that is not in its key or selector, but for the
// visitor's address and the given narrowing ones. Until the exchange is detached, it ends with ctx.
// narrowing and hints may be nil.
func (r *Request) Get(ctx context.Context, narrowing *message.Header, hints message.Hints) (*Exchange, error) {
	header := sentHeaders.Get().(*message.Header).Take(r.Page.Header, r.Page.Sends)
	for name, values := range narrowing.All() {
		header.SetValues(name, values)
	}
	header.Set("Accept-Encoding", rfc9111.AcceptedEncodings(r.Page.Header.Values("Accept-Encoding")))
	header.Set("Surrogate-Capability", surrogateCapability)
	r.describeVisit(header)

	sent := time.Now()
	response, err := r.send(ctx, &message.Request{Method: http.MethodGet, Target: r.Page.Target, Header: header}, hints)
	if err != nil {
		return nil, r.Origin.Failure(ctx, err)
	}
	x := &Exchange{Response: response, source: response.Body, sent: sent, received: time.Now()}
	if x.StatusCode == http.StatusSwitchingProtocols {
		x.Close()
		return nil, r.Origin.Failure(ctx, ErrUnaskedUpgrade)
	}
	x.hidTerms = rfc9111.HidesTerms(x.Header)
	rfc9111.RemoveHopByHop(x.Header)
	if x.Header.Get("Date") == "" {
		x.Header.Set("Date", x.received.UTC().Format(http.TimeFormat))
	}
	return x, nil
}

var sentHeaders = sync.Pool{New: func() any { return new(message.Header) }}

// send takes a Target that is below the base path, and a Header from sentHeaders.
func (r *Request) send(ctx context.Context, out *message.Request, hints message.Hints) (*message.Response, error) {
	out.Host, out.Target = r.Page.Site.Host, r.Origin.basePath+out.Target
	response, err := r.Origin.Transport.RoundTrip(ctx, out, hints)
	out.Header.Reset()
	sentHeaders.Put(out.Header)
	if err != nil {
		return nil, err
	}
	if size, inTags := page.HeaderSize(response.Header, r.Page.Store.TagHeaders()); size-inTags > MaxHeaderSize {
		_ = response.Body.Close()
		return nil, errLargeHeaders
	}
	return response, nil
}

func (r *Request) url() *url.URL { return r.Origin.urlOf(r.Page.Target) }

// Head is the response as the rules judge it.
func (x *Exchange) Head() rfc9111.Response {
	return rfc9111.Response{
		Status: x.StatusCode, Header: x.Header, Sent: x.sent, Received: x.received, HidTerms: x.hidTerms,
	}
}

// Detach frees the body from the load's deadline. It reports false if that has passed.
func (x *Exchange) Detach() bool { return transport.Detach(x.source) }

// Cancel ends the exchange, and any read of its body.
func (x *Exchange) Cancel() { _ = x.source.Close() }

// Close drops what is left of the body.
func (x *Exchange) Close() {
	_ = x.Body.Close()
	x.Cancel()
}

// Forward sends a client's request whole, with its method, its conditions and its body.
func (r *Request) Forward(ctx context.Context, in message.Request, hints message.Hints) (*message.Response, error) {
	header := sentHeaders.Get().(*message.Header).Take(r.Header, func(string) bool { return true })
	rfc9111.RemoveHopByHop(header)
	if httpguts.HeaderValuesContainsToken(r.Header.Values("Te"), "trailers") {
		header.Set("Te", "trailers")
	}
	if len(Upgrades(r.Header)) > 0 {
		header.Set("Connection", "Upgrade")
		header.SetValues("Upgrade", r.Header.Values("Upgrade"))
	}
	header.Add("Surrogate-Capability", surrogateCapability)
	r.describeRoute(header)
	maps.DeleteFunc(in.Trailer, func(name string, _ []string) bool { return rfc9111.Reroutes(name) })
	in.Header = header
	response, err := r.send(ctx, &in, hints)
	if err == nil && rfc9111.IsServerError(response.StatusCode) {
		r.Origin.Health.Note(&ErrorResponse{Status: response.StatusCode})
	} else if err == nil {
		r.Origin.Health.Note(nil)
	}
	return response, err
}
