package proxy

import (
	"bufio"
	"bytes"
	"context"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

const (
	laneBufferSize = 4096
	// A body up to this size is copied behind its head; for a larger one, a gathering write costs less.
	largestCopied = 8192
)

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

// find is fetch.find for what is fresh in memory.
func (l *Lane) find(request *plainRequest) (result cachecore.Result[item.Item], found bool) {
	p, origin := l.proxy, l.proxy.Plan.Origin
	a := asker{values: request.values, needs: request.needs}
	if a.needs != 0 && origin.Cookies.Active() {
		cookies := withoutIgnoredCookies(request.values("Cookie"), origin.Cookies)
		a.values = func(name string) []string {
			if name == "Cookie" {
				return cookies
			}
			return request.values(name)
		}
		if len(cookies) == 0 {
			a.needs = 0
		}
	}
	r := resource{Proxy: p}
	if p.hasSites() || origin.Query.Active() || origin.SortQuery || len(origin.Rules) > 0 {
		if r, found = request.resource(p); !found || r.rule.Bypass {
			return result, false
		}
		result, found = p.Cache.Peek(r.urlKey)
	} else { // the commonest hit allocates nothing
		result, found = p.Cache.Peek(p.keyPrefix + string(request.target))
	}
	for depth := 0; found && result.Value.Page() != nil; depth++ {
		page := result.Value.Page()
		if a.concerns(page) {
			return result, page.Status != 0 && a.mayHave(page) && !page.Has(item.MustValidate) &&
				!a.namesUserTo(page) && (!isUntagged(page) || p.untaggedAreKnownValid())
		}
		if depth == deepest {
			break
		}
		if r.urlKey == "" {
			r.urlKey = p.keyPrefix + string(request.target)
		}
		result, found = p.Cache.Peek(r.below(place{depth: depth}, page, a.selector(page.Vary, false), a.needs).key)
	}
	return result, false
}

// write sends what fetch.respond would for a plain request, and returns the buffer for reuse.
func (l *Lane) write(w *intake.Conn, b []byte, result *cachecore.Result[item.Item]) ([]byte, error) {
	page, body := result.Value.Page(), result.Value.Body
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(page.Status), 10)
	b = append(append(append(append(b, ' '), http.StatusText(page.Status)...), "\r\n"...), page.Head...)
	b = l.proxy.appendHit(append(b, "Cache-Status: "...), result)
	b = strconv.AppendInt(append(b, "\r\nAge: "...), ageInSeconds(result), 10)
	if page.Status != http.StatusNoContent {
		b = strconv.AppendInt(append(b, "\r\nContent-Length: "...), int64(len(body)), 10)
	}
	b = append(b, "\r\n\r\n"...)
	if len(body) > largestCopied {
		var file *os.File
		if w.TakesFiles() {
			file = l.files.of(page, body)
		}
		return b, w.WriteBoth(b, body, file)
	}
	b = append(b, body...)
	_, err := w.Write(b)
	return b, err
}
