// Package transport is the pod's HTTP/1.1 client for one origin.
//
// A request is sent and its response read by the caller's goroutine, where http.Transport would wake two
// more. The package also reads responses as a proxy must (response.go), and never sends a request twice
// unless that is safe.
package transport

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Options configures a Transport.
type Options struct {
	// Origin is where every request goes.
	Origin *url.URL
	// TLS is for an https origin. It may be nil.
	TLS *tls.Config
	// Timeout bounds connecting, the TLS handshake, and the wait for a response's headers, each by itself.
	Timeout       time.Duration
	MaxHeaderSize int64
}

// Transport is the connections to one origin.
type Transport struct {
	options Options
	// address is dialled, and host is sent for a request that names none.
	address, host string
	// secure is nil for an http origin.
	secure *tls.Config
	idle   pool
}

// New returns a Transport that has no connection yet.
func New(o Options) *Transport {
	t, port := &Transport{options: o}, "80"
	host, err := httpguts.PunycodeHostPort(o.Origin.Hostname())
	if err != nil {
		host = o.Origin.Hostname() // which then does not resolve
	}
	if o.Origin.Scheme == "https" {
		t.secure, port = cmp.Or(o.TLS, &tls.Config{}).Clone(), "443"
		t.secure.ServerName = cmp.Or(t.secure.ServerName, host)
	}
	t.address = net.JoinHostPort(host, cmp.Or(o.Origin.Port(), port))
	// An IPv6 zone means nothing to the origin.
	t.host = host
	if strings.Contains(host, ":") {
		address, _, _ := strings.Cut(host, "%")
		t.host = "[" + address + "]"
	}
	if o.Origin.Port() != "" {
		t.host += ":" + o.Origin.Port()
	}
	return t
}

// RoundTrip sends a request, whose Target must have the origin's base path. The exchange ends with ctx, unless
// its response's Body is detached. hints may be nil.
func (t *Transport) RoundTrip(ctx context.Context, r *message.Request, hints message.Hints) (*message.Response, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	repeatable := rfc9111.IsSafe(r.Method) && r.ContentLength == 0
	for c := t.idle.take(repeatable); c != nil; c = t.idle.take(repeatable) {
		response, err := c.exchange(ctx, r, hints)
		if errors.Is(err, errNotQuiet) {
			continue
		}
		// The origin may close an idle connection just as a request is sent on it.
		if err == nil || !repeatable || c.answered || ctx.Err() != nil || errors.Is(err, os.ErrDeadlineExceeded) {
			return response, err
		}
		break
	}
	c, err := t.dial(ctx)
	if err != nil {
		return nil, err
	}
	return c.exchange(ctx, r, hints)
}

func (t *Transport) dial(ctx context.Context) (*conn, error) {
	socket, err := (&net.Dialer{Timeout: t.options.Timeout}).DialContext(ctx, "tcp", t.address)
	if err != nil {
		return nil, err
	}
	stream := socket
	raw, err := socket.(*net.TCPConn).SyscallConn()
	if err == nil && t.secure != nil {
		ctx, cancel := context.WithTimeout(ctx, t.options.Timeout)
		defer cancel()
		secured := tls.Client(socket, t.secure)
		stream, err = secured, secured.HandshakeContext(ctx)
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	c := &conn{transport: t, stream: stream, socket: raw, out: bufio.NewWriter(stream)}
	c.in = bufio.NewReader(c)
	return c, nil
}

// Close closes the idle connections, and from then on keeps none.
func (t *Transport) Close() {
	t.idle.mu.Lock()
	t.idle.closed = true
	t.idle.mu.Unlock()
	t.idle.sweep()
}

const (
	maxIdle     = 256
	idleTimeout = 30 * time.Second
	// briefIdle is shorter than any server's idle timeout. An origin need not announce that, and a request
	// which meets it fails in a way that does not show whether the origin has acted.
	briefIdle = 50 * time.Millisecond
)

// pool holds the idle connections, the longest idle first.
type pool struct {
	mu       sync.Mutex
	conns    []*conn
	sweeping bool
	closed   bool
}

// take returns the connection that was used last and is still fit for a request, or nil.
func (p *pool) take(repeatable bool) *conn {
	for {
		c := p.pop()
		if c == nil {
			return nil
		}
		idle := time.Since(c.answeredAt)
		if !repeatable && idle > briefIdle {
			c.close() // the new one takes its place, so that the origin's connections do not grow in number
			return nil
		}
		if (c.keepAlive == 0 || idle < c.keepAlive) && c.hasEmptyBuffers() {
			return c
		}
		c.close()
	}
}

// keepAliveOf is how long a connection can be used by a response's Keep-Alive, or zero if that does not say.
// It leaves time for a request to get there.
func keepAliveOf(header *message.Header) time.Duration {
	for _, parameter := range rfc9111.Split(header.Values("Keep-Alive")) {
		name, value, _ := strings.Cut(parameter, "=")
		seconds, err := strconv.ParseUint(strings.Trim(value, " \t\""), 10, 31)
		if err == nil && strings.EqualFold(strings.TrimSpace(name), "timeout") {
			timeout := time.Duration(seconds) * time.Second
			return max(timeout-time.Second, timeout/2, 1)
		}
	}
	return 0
}

func (p *pool) pop() *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.conns) - 1
	if last < 0 {
		return nil
	}
	c := p.conns[last]
	p.conns = slices.Delete(p.conns, last, last+1)
	return c
}

// keep reports false if the pool has no room.
func (p *pool) keep(c *conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.conns) == maxIdle {
		return false
	}
	c.idleSince, p.conns = time.Now(), append(p.conns, c)
	if !p.sweeping {
		p.sweeping = true
		time.AfterFunc(idleTimeout, p.sweep)
	}
	return true
}

// sweep closes the connections that have been idle for too long.
func (p *pool) sweep() {
	p.mu.Lock()
	count := 0
	for count < len(p.conns) && (p.closed || time.Since(p.conns[count].idleSince) >= idleTimeout) {
		count++
	}
	expired := slices.Clone(p.conns[:count])
	p.conns = slices.Delete(p.conns, 0, count)
	p.sweeping = len(p.conns) > 0
	if p.sweeping {
		time.AfterFunc(idleTimeout-time.Since(p.conns[0].idleSince), p.sweep)
	}
	p.mu.Unlock()
	for _, c := range expired {
		c.close()
	}
}
