package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
)

func newTransport(timeout time.Duration, config *tls.Config) *http.Transport {
	dialer := &net.Dialer{Timeout: timeout}
	return &http.Transport{
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return &originConn{Conn: conn, closed: make(chan struct{})}, nil
		},
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    timeout,
		ResponseHeaderTimeout:  timeout,
		MaxResponseHeaderBytes: 2 * MaxHeaderSize,
		MaxIdleConnsPerHost:    256,
		IdleConnTimeout:        30 * time.Second,
		DisableCompression:     true, // bodies stay in the encoding in which they came
	}
}

// originConn reports a failed write late. An origin that refuses an upload answers and hangs up, and
// http.Transport would give up at the failed write without reading that answer.
type originConn struct {
	net.Conn
	closed    chan struct{}
	closeOnce sync.Once
}

func (c *originConn) Write(p []byte) (int, error) {
	const timeToRead = time.Second
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(timeToRead):
		}
	}
	return n, err
}

// CloseWrite passes on the half-close of an upgraded connection.
func (c *originConn) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

func (c *originConn) Close() error {
	c.closeOnce.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

// originURL joins the base and a Target, which starts with a slash and so cannot change the host.
func (p *Proxy) originURL(target string) *url.URL {
	u := *p.origin
	path, query, hasQuery := strings.Cut(target, "?")
	u.RawPath, u.RawQuery, u.ForceQuery = p.origin.EscapedPath()+path, query, hasQuery
	u.Path, _ = url.PathUnescape(u.RawPath) // both parts came from parsed URLs
	return &u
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

// get asks the origin for the resource. Until the exchange is detached, it ends with ctx.
func (r *resource) get(ctx context.Context, header http.Header) (*exchange, error) {
	own, cancel := context.WithCancel(context.WithoutCancel(ctx))
	x := &exchange{sent: time.Now(), detach: context.AfterFunc(ctx, cancel), cancel: cancel}
	request := &http.Request{Method: http.MethodGet, URL: r.originURL(r.target), Host: r.site.host, Header: header}
	var err error
	if x.Response, err = r.Transport.RoundTrip(request.WithContext(own)); err != nil { //nolint:bodyclose // see close
		cancel()
		return nil, r.failure(ctx, err)
	}
	x.received = time.Now()
	if x.StatusCode == http.StatusSwitchingProtocols {
		x.close()
		return nil, r.failure(ctx, errors.New("it switched protocols unasked"))
	}
	removeHopByHop(x.Header)
	if x.Header.Get("Date") == "" {
		x.Header.Set("Date", x.received.UTC().Format(http.TimeFormat))
	}
	return x, nil
}

func (x *exchange) close() {
	_ = x.Body.Close()
	x.cancel()
}
