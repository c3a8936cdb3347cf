package proxy

import (
	"bufio"
	"bytes"
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

const laneBufferSize = 4096

// Lane serves plain memory hits without net/http, which costs more than the hit and its system
// calls together. It takes a connection over at such a hit, and at the first request that is
// anything else gives it back, unread, through Accept. So net/http alone judges unusual input.
type Lane struct {
	proxy    *Proxy
	addr     net.Addr
	returned chan net.Conn
	closed   chan struct{}
	close    func()
	files    bodyFiles

	mu      sync.Mutex
	conns   map[*laneConn]struct{}
	serving sync.WaitGroup
}

// NewLane attaches a Lane to a Proxy. The proxy's server must also serve the Lane, as a listener.
func NewLane(p *Proxy, addr net.Addr) *Lane {
	l := &Lane{
		proxy: p, addr: addr, returned: make(chan net.Conn), closed: make(chan struct{}),
		files: newBodyFiles(p.Plan.MemoryBytes()), conns: map[*laneConn]struct{}{},
	}
	l.close = sync.OnceFunc(func() {
		close(l.closed)
		l.files.close()
	})
	p.Lane = l
	return l
}

// Accept implements net.Listener.
func (l *Lane) Accept() (net.Conn, error) {
	select {
	case conn := <-l.returned:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Addr implements net.Listener.
func (l *Lane) Addr() net.Addr { return l.addr }

// Close implements net.Listener.
func (l *Lane) Close() error {
	l.close()
	return nil
}

// Shutdown closes the Lane's idle connections, and waits until the hits that are being sent have gone or ctx
// ends. The pod must be draining, and its server shut down.
func (l *Lane) Shutdown(ctx context.Context) {
	l.mu.Lock()
	for conn := range l.conns {
		_ = conn.SetReadDeadline(time.Now())
	}
	l.mu.Unlock()
	done := make(chan struct{})
	go func() {
		l.serving.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}

// laneConn is a connection with bytes that were read from it but not yet used.
type laneConn struct {
	*intake.Conn
	unread []byte
}

func (c *laneConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// takeOver answers a hit, and serves the connection from then on, if the request was a plain one.
func (l *Lane) takeOver(c *client, result *cachecore.Result[item.Item]) bool {
	if l.proxy.Plan.Levels[0].Memory == nil || !c.plain {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.open() {
		return false
	}
	raw, buffered, err := http.NewResponseController(c).Hijack()
	if err != nil {
		return false
	}
	conn, returning := raw.(*laneConn)
	if !returning {
		conn = &laneConn{Conn: raw.(*intake.Conn)}
	}
	conn.unread = append(unreadIn(buffered.Reader), conn.unread...)
	l.conns[conn] = struct{}{}
	l.serving.Add(1)
	go l.serve(conn, *result)
	return true
}

func unreadIn(r *bufio.Reader) []byte {
	unread, _ := r.Peek(r.Buffered())
	return bytes.Clone(unread)
}

func (l *Lane) open() bool { return !l.proxy.Draining.Load() }

func (l *Lane) serve(conn *laneConn, first cachecore.Result[item.Item]) {
	defer l.serving.Done()
	in := bufio.NewReaderSize(conn, laneBufferSize)
	request := plainRequest{trusted: l.proxy.trusts(conn.RemoteAddr().String())}
	var out []byte
	var deadlineSet time.Time
	var writeErr error
	respond := func(result cachecore.Result[item.Item]) bool {
		// Moving a deadline costs about as much as the lookup, so it is done once a second.
		if time.Since(deadlineSet) > time.Second {
			deadlineSet = time.Now()
			_ = conn.SetReadDeadline(deadlineSet.Add(IdleTimeout))
		}
		out, writeErr = l.write(conn.Conn, out[:0], &result)
		return writeErr == nil && l.open() // it may have moved the deadline that Shutdown set
	}
	answer := func() bool {
		unread, _ := in.Peek(in.Buffered())
		size := request.parse(unread)
		if size == 0 || !l.open() {
			return false
		}
		result, found := l.find(&request)
		if !found {
			return false
		}
		l.proxy.ProxyReads.Count(backend.Hit)
		_, _ = in.Discard(size)
		return respond(result)
	}
	intact := (!respond(first) || conn.Converse(in, answer) == nil) && writeErr == nil
	l.mu.Lock()
	delete(l.conns, conn)
	l.mu.Unlock()
	if intact {
		l.giveBack(conn, unreadIn(in))
	} else {
		_ = conn.Close()
	}
}

func (l *Lane) giveBack(conn *laneConn, unread []byte) {
	conn.unread = append(unread, conn.unread...)
	_ = conn.SetReadDeadline(time.Time{})
	select {
	case l.returned <- conn:
	case <-l.closed:
		_ = conn.Close()
	}
}
