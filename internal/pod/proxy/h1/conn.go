package h1

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/reply"
)

const bufferSize = 4096

// laneConn is a connection while the lane serves it.
type laneConn struct {
	*Lane
	conn       *returningConn
	in         *bufio.Reader
	remoteAddr string
	// ctx is that of each request. It ends with the connection, or when a client that has gone is given up.
	ctx   context.Context
	watch *inputWatch

	request     request
	response    response
	out         []byte
	deadlineSet time.Time
	// next is a request that has been read and is no plain hit, and peeked is what memory has for its URL, if known.
	next   *reply.Writer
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
		request: request{trusted: l.store.Sites.Trusts(first.RemoteAddr)},
	}
	c.next = reply.New(&c.response, reply.RequestOf(first), l.store)
	c.watch = &inputWatch{conn: conn, in: c.in, ended: func(stopped <-chan struct{}) {
		if c.next.FallsIdle(stopped) {
			cancel()
		}
	}}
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
		observed := c.store.AccessLog != nil || c.handler.Tracer != nil
		if observed {
			began = time.Now()
		}
		if hit, found := c.find(&c.request, &c.peeked); found {
			_, _ = c.in.Discard(size)
			var err error
			c.out, err = c.write(c.conn.Conn, c.out[:0], &hit)
			c.broken = err != nil
			if observed {
				c.observe(&hit, began)
			}
			return c.staysOpen()
		}
	}
	if r, valid := c.request.forHandler(c.remoteAddr); valid {
		c.next = reply.New(&c.response, r, c.store)
		_, _ = c.in.Discard(size)
	}
	return false
}

// observe follows the write of a hit, whose head is still in out.
func (c *laneConn) observe(hit *hit, began time.Time) {
	const field = "\nCache-Status: "
	head, _, _ := strings.Cut(intake.InPlace(c.out), "\r\n\r\n")
	cacheStatus, _, _ := strings.Cut(head[strings.LastIndex(head, field)+len(field):], "\r")
	_, span := c.handler.Tracer.Serving(c.ctx, http.MethodGet, c.request.values, began)
	span.End(cacheStatus)
	if c.store.AccessLog == nil {
		return
	}
	path, _, _ := strings.Cut(c.request.target, "?")
	c.store.LogAccess(&page.Access{
		Peer: c.remoteAddr, ForwardedFor: c.request.values("X-Forwarded-For"), Method: http.MethodGet,
		Host: c.request.values("Host")[0], Path: path, Began: began,
		Status: hit.Value.Page().Status, Bytes: int64(len(hit.Body())), CacheStatus: cacheStatus,
	})
}

// answerNext does for the handler what net/http's server would.
func (c *laneConn) answerNext() {
	w, peeked, began := &c.response, c.peeked, time.Now()
	c.peeked, c.broken = page.Result{}, true
	w.start(c.conn.Conn)
	c.watch.start()
	defer func() {
		if c.watch.stop() {
			c.deadlineSet = time.Time{}
		}
		c.next = nil
		if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
			_ = w.out.Flush() // a client that got nothing would ask again
		} else if cause != nil {
			c.store.Log.Error("a request panicked", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	ctx, span := c.handler.Tracer.Serving(c.ctx, http.MethodGet, c.next.Request.Header.Values, began)
	defer func() { span.End(c.next.LastCacheStatus()) }()
	c.handler.Simple(ctx, c.next, peeked)
	c.handler.Timed(time.Since(began))
	c.broken = !w.finish()
}
