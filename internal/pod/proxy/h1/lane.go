// Package h1 owns the lane, which serves simple GETs without net/http's server, since that costs more than a
// hit and its system calls together. The lane takes a connection over at such a request, and at the first that
// is anything else gives it back, unread, through Accept. So net/http alone judges unusual input.
//
// It answers a plain hit in memory by itself, with the keys, the rules and the header lines of package page.
// Any other request is copied, and goes through the phases that net/http's server would have led it to.
package h1

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/reply"
	"github.com/cachetier/cachetier/internal/pod/tracing"
)

// IdleTimeout ends a connection that sends no request, or takes nothing of a response, for this long.
const IdleTimeout = 2 * time.Minute

// Handler is where the requests go that are no plain hit.
type Handler struct {
	// Standard takes those that net/http serves, and Simple those that the lane does. peeked is what the lane has
	// found in memory for the URL, if anything. ctx may outlast the request.
	Standard http.Handler
	Simple   func(ctx context.Context, w *reply.Writer, peeked page.Result)
	// Timed is told how long Simple took.
	Timed func(time.Duration)
	// Tracer gives each request in the lane its span.
	Tracer *tracing.Tracer
}

// Lane must be the handler of the proxy's http.Server, which must also serve it as a listener.
type Lane struct {
	store    *page.Store
	handler  Handler
	addr     net.Addr
	returned chan net.Conn
	closed   chan struct{}
	close    func()
	files    *bodyFiles

	mu      sync.Mutex
	conns   map[*returningConn]struct{}
	serving sync.WaitGroup
}

// NewLane returns a Lane with no connection.
func NewLane(store *page.Store, handler Handler, addr net.Addr) *Lane {
	l := &Lane{
		store: store, handler: handler, addr: addr, returned: make(chan net.Conn), closed: make(chan struct{}),
		files: newBodyFiles(store.Plan.MemoryBytes()), conns: map[*returningConn]struct{}{},
	}
	l.close = sync.OnceFunc(func() {
		close(l.closed)
		l.files.close()
	})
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

// Shutdown closes the Lane's idle connections, and waits until the requests under way have been answered or
// ctx ends. The pod must be draining, and its server shut down.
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

func (l *Lane) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !isSimple(r) || !l.takeOver(w, r) {
		l.handler.Standard.ServeHTTP(w, r)
	}
}

// returningConn is a connection with bytes that were read from it but not yet used.
type returningConn struct {
	*intake.Conn
	unread []byte
}

func (c *returningConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// takeOver answers a request, and serves its connection from then on.
func (l *Lane) takeOver(w http.ResponseWriter, first *http.Request) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.open() {
		return false
	}
	raw, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return false
	}
	conn, returning := raw.(*returningConn)
	if !returning {
		conn = &returningConn{Conn: raw.(*intake.Conn)}
	}
	conn.putBack(buffered.Reader)
	l.conns[conn] = struct{}{}
	l.serving.Go(func() {
		intact := l.serve(conn, first)
		l.mu.Lock()
		delete(l.conns, conn)
		l.mu.Unlock()
		if !intact || !l.giveBack(conn) {
			_ = conn.Close()
		}
	})
	return true
}

// putBack keeps what a reader of the connection has buffered, for the next one.
func (c *returningConn) putBack(in *bufio.Reader) {
	buffered, _ := in.Peek(in.Buffered())
	c.unread = slices.Concat(buffered, c.unread)
}

func (l *Lane) open() bool { return !l.store.Draining.Load() }

func (l *Lane) giveBack(conn *returningConn) bool {
	_ = conn.SetReadDeadline(time.Time{})
	select {
	case l.returned <- conn:
		return true
	case <-l.closed:
		return false
	}
}
