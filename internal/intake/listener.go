package intake

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"time"
)

const (
	// MaxConnections is the limit of each data port.
	MaxConnections = 10_000
	maxRefusals    = 256
	lingerTime     = time.Second
)

// Listener answers connections past its limit with a refusal, where others would leave them waiting.
type Listener struct {
	net.Listener
	limit    int
	tls      *tls.Config
	refusal  string
	refusing chan struct{}

	mu   sync.Mutex
	open map[*Conn]struct{}
}

// Limit wraps a listener. With a config, its connections speak TLS.
func Limit(inner net.Listener, limit int, config *tls.Config, refusal string) *Listener {
	return &Listener{
		Listener: inner, limit: limit, tls: config, refusal: refusal,
		refusing: make(chan struct{}, maxRefusals), open: map[*Conn]struct{}{},
	}
}

// Conn is a counted connection. Large writes should go to the one inside, which can gather them.
type Conn struct {
	net.Conn
	listener *Listener
}

// Accept returns a *Conn.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		conn := &Conn{Conn: raw, listener: l}
		if l.tls != nil {
			conn.Conn = tls.Server(raw, l.tls)
		}
		l.mu.Lock()
		admitted := len(l.open) < l.limit
		if admitted {
			l.open[conn] = struct{}{}
		}
		l.mu.Unlock()
		if admitted {
			return conn, nil
		}
		select {
		case l.refusing <- struct{}{}:
			go func() {
				conn.Refuse(l.refusal)
				<-l.refusing
			}()
		default:
			_ = raw.Close()
		}
	}
}

// Open returns the connections that are not closed.
func (l *Listener) Open() []*Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	conns := make([]*Conn, 0, len(l.open))
	for conn := range l.open {
		conns = append(conns, conn)
	}
	return conns
}

// Close frees the connection's place.
func (c *Conn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.Conn.Close()
}

// Handshake completes TLS, if the connection speaks it. A read that times out before then would break it for good.
func (c *Conn) Handshake(ctx context.Context, timeout time.Duration) error {
	secure, ok := c.Conn.(*tls.Conn)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return secure.HandshakeContext(ctx)
}

// CloseWrite ends the sending half.
func (c *Conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// Refuse sends last words and closes. It reads on for a moment, since closing with input unread
// resets the connection, and the client would never see them.
func (c *Conn) Refuse(words string) {
	_ = c.SetDeadline(time.Now().Add(lingerTime))
	if _, err := io.WriteString(c, words); err == nil && c.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, c)
	}
	_ = c.Close()
}
