package h1

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

const bufferSize = 4096

// laneConn is a connection while the lane serves it.
type laneConn struct {
	*Lane
	conn       *returningConn
	in         *bufio.Reader
	remoteAddr string
	// ctx is that of each request. It ends with the client's input.
	ctx   context.Context
	watch *inputWatch

	request     request
	out         []byte
	deadlineSet time.Time
	// next is a request that has been read and is no plain hit, and peeked is what memory has for its URL, if known.
	next   *http.Request
	peeked page.Result
	// broken is set once the connection can carry no further response.
	broken bool
}

// serve answers requests until one is not for the lane. It reports whether the connection can go on.
func (l *Lane) serve(conn *returningConn, first *http.Request) bool {
	ctx, cancel := context.WithCancel(l.store.Life)
	defer cancel()
	c := &laneConn{
		Lane: l, conn: conn, in: bufio.NewReaderSize(conn, bufferSize), remoteAddr: first.RemoteAddr, ctx: ctx,
		request: request{trusted: l.store.Sites.Trusts(first.RemoteAddr)}, next: first.WithContext(ctx),
	}
	c.watch = &inputWatch{conn: conn, in: c.in, ended: cancel}
	for answer := c.answerHit; c.next != nil; {
		c.answerNext()
		if c.staysOpen() && conn.Converse(c.in, answer) != nil {
			return false
		}
	}
	conn.putBack(c.in)
	return !c.broken
}

// staysOpen prepares the wait for a request, and reports whether the lane is to serve that.
func (c *laneConn) staysOpen() bool {
	// Moving a deadline costs about as much as a lookup, so it is done once a second.
	if time.Since(c.deadlineSet) > time.Second {
		c.deadlineSet = time.Now()
		_ = c.conn.SetReadDeadline(c.deadlineSet.Add(IdleTimeout))
	}
	return !c.broken && c.open() // it may have moved the deadline that Shutdown set
}

// answerHit reports true if the input began with a plain hit, and the lane goes on. It leaves any other
// simple request in next, since that may have to wait.
func (c *laneConn) answerHit() bool {
	unread, _ := c.in.Peek(c.in.Buffered())
	size := c.request.scan(unread)
	if size == 0 || !c.open() {
		return false
	}
	if c.request.plain {
		var began time.Time
		if c.store.AccessLog != nil {
			began = time.Now()
		}
		if hit, found := c.find(&c.request, &c.peeked); found {
			_, _ = c.in.Discard(size)
			var err error
			c.out, err = c.write(c.conn.Conn, c.out[:0], &hit)
			c.broken = err != nil
			if c.store.AccessLog != nil {
				c.log(&hit, began)
			}
			return c.staysOpen()
		}
	}
	if c.next = c.request.forHandler(c.ctx, c.remoteAddr); c.next != nil {
		_, _ = c.in.Discard(size)
	}
	return false
}

// log follows the write of a hit, whose head is still in out.
func (c *laneConn) log(hit *hit, began time.Time) {
	const field = "\nCache-Status: "
	head, _, _ := strings.Cut(intake.InPlace(c.out), "\r\n\r\n")
	cacheStatus, _, _ := strings.Cut(head[strings.LastIndex(head, field)+len(field):], "\r")
	path, _, _ := strings.Cut(c.request.target, "?")
	c.store.LogAccess(&page.Access{
		Peer: c.remoteAddr, ForwardedFor: c.request.values("X-Forwarded-For"), Method: http.MethodGet,
		Host: c.request.values("Host")[0], Path: path, Began: began,
		Status: hit.Value.Page().Status, Bytes: int64(len(hit.Body())), CacheStatus: cacheStatus,
	})
}

// answerNext does for the handler what net/http's server would.
func (c *laneConn) answerNext() {
	r, w := c.next, newResponse(c.conn.Conn, c.peeked)
	c.next, c.peeked, c.broken = nil, page.Result{}, true
	c.watch.start()
	defer func() {
		if c.watch.stop() {
			c.deadlineSet = time.Time{}
		}
		if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
			_ = w.out.Flush() // a client that got nothing would ask again
		} else if cause != nil {
			c.store.Log.Error("a request panicked", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	c.handler.ServeHTTP(w, r)
	c.broken = !w.finish()
}

// watchAfter spares a quick request the goroutine and the read that it takes to notice a client leaving.
const watchAfter = 50 * time.Millisecond

// inputWatch notices the end of a client's input while a handler runs.
type inputWatch struct {
	conn  net.Conn
	in    *bufio.Reader
	ended func()
	timer *time.Timer
	done  chan struct{}

	mu       sync.Mutex
	stopping bool
}

// start takes the connection's input and its read deadline until stop.
func (w *inputWatch) start() {
	if w.timer == nil {
		w.done = make(chan struct{})
		w.timer = time.AfterFunc(watchAfter, w.run)
	} else {
		w.timer.Reset(watchAfter)
	}
}

func (w *inputWatch) run() {
	defer func() { w.done <- struct{}{} }()
	w.mu.Lock()
	if !w.stopping {
		_ = w.conn.SetReadDeadline(time.Time{})
	}
	w.mu.Unlock()
	_, err := w.in.Peek(w.in.Buffered() + 1)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, bufio.ErrBufferFull) {
		w.ended()
	}
}

// stop reports whether the read deadline has been changed.
func (w *inputWatch) stop() bool {
	if w.timer.Stop() {
		return false
	}
	w.mu.Lock()
	w.stopping = true
	_ = w.conn.SetReadDeadline(time.Unix(1, 0))
	w.mu.Unlock()
	<-w.done
	w.stopping = false
	return true
}
