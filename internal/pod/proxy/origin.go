package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
)

const via = "1.1 cachetier"

func newTransport(timeout time.Duration, config *tls.Config) *http.Transport {
	return &http.Transport{
		DialContext:            (&net.Dialer{Timeout: timeout}).DialContext,
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    timeout,
		ResponseHeaderTimeout:  timeout,
		MaxResponseHeaderBytes: 2 * MaxHeaderSize,
		MaxIdleConnsPerHost:    256,
		IdleConnTimeout:        30 * time.Second,
		DisableCompression:     true, // bodies stay in the encoding in which they came
	}
}

// originURL joins the base and a Target, which starts with a slash and so cannot change the host.
func (p *Proxy) originURL(target string) *url.URL {
	u := *p.origin
	path, query, hasQuery := strings.Cut(target, "?")
	u.RawPath, u.RawQuery, u.ForceQuery = p.origin.EscapedPath()+path, query, hasQuery
	u.Path, _ = url.PathUnescape(u.RawPath) // both parts came from parsed URLs
	return &u
}

// originProblem turns a failure to reach the origin into a 502 or a 504.
func (p *Proxy) originProblem(err error) error {
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		return problem.New(http.StatusGatewayTimeout, "the origin did not answer within %s", p.Plan.Origin.Timeout)
	}
	return problem.New(http.StatusBadGateway, "the origin failed: %v", err)
}

// exchange is a GET to the origin whose body may outlive the load that began it.
type exchange struct {
	*http.Response
	sent, received time.Time
	// confirmed is the stored page that this response was made from, after a 304.
	confirmed *item.Page
	// detach frees the body from the load's deadline. It reports false if that has passed.
	detach func() bool
	cancel context.CancelFunc
}

// get asks for the whole response. Until it is detached, it ends with ctx.
func (p *Proxy) get(ctx context.Context, target string, header http.Header) (*exchange, error) {
	own, cancel := context.WithCancel(context.WithoutCancel(ctx))
	x := &exchange{sent: time.Now(), detach: context.AfterFunc(ctx, cancel), cancel: cancel}
	request := (&http.Request{Method: http.MethodGet, URL: p.originURL(target), Header: header}).WithContext(own)
	var err error
	if x.Response, err = p.Transport.RoundTrip(request); err != nil { //nolint:bodyclose // see close
		cancel()
		return nil, p.failure(ctx, err)
	}
	x.received = time.Now()
	if x.StatusCode == http.StatusSwitchingProtocols {
		x.close()
		return nil, p.originProblem(errors.New("it switched protocols unasked"))
	}
	removeHopByHop(x.Header)
	if x.Header.Get("Date") == "" {
		x.Header.Set("Date", x.received.UTC().Format(http.TimeFormat))
	}
	return x, nil
}

// failure prefers the deadline to the cancellation that it caused.
func (p *Proxy) failure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		err = ctx.Err()
	} else if errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("its response was cut short: %w", err)
	}
	return p.originProblem(err)
}

func (x *exchange) close() {
	_ = x.Body.Close()
	x.cancel()
}

// prepend puts bytes back in front of the body.
func (x *exchange) prepend(read io.Reader) {
	x.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(read, x.Body), x.Body}
}
