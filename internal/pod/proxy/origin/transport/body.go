package transport

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"sync/atomic"
	"time"
)

// body frees its connection for another request once it has been read to its end.
type body struct {
	head head
	conn *conn
	// ctx ends the exchange, until stopWatch is called. Both are nil once the body is detached.
	ctx       context.Context
	stopWatch func() bool
	// upload is nil for a request with no body.
	upload *upload

	// chunks is nil unless the body is chunked. Otherwise left is what is still to come, or -1 for all until the close.
	chunks io.Reader
	left   int64
	// err is what every further Read returns, since the connection may be another request's by then.
	err error

	ended atomic.Bool
}

// attach gives the response its Body.
func (b *body) attach(method string) {
	h := &b.head
	switch b.left, h.Body = h.ContentLength, b; {
	case h.StatusCode == http.StatusSwitchingProtocols:
		b.left, h.closes, h.Body = -1, true, &Tunnel{b}
	case b.left == 0 || method == http.MethodHead:
		h.Body, h.Arrived = http.NoBody, true
		b.end(true)
	case h.chunked:
		b.chunks = httputil.NewChunkedReader(b.conn.in)
	default:
		h.Arrived = b.left > 0 && int64(b.conn.in.Buffered()) >= b.left
	}
	if !h.Arrived { // the deadline was for the head
		_ = b.conn.stream.SetDeadline(time.Time{}) // the next read has the error
	}
}

// Detach frees a response's Body from the context of its request, and reports false if that has ended.
// It must come before any other goroutine has the body.
func Detach(responseBody io.ReadCloser) bool {
	b, ours := responseBody.(*body)
	if !ours || b.ctx == nil {
		return true
	}
	if !b.stopWatch() && !b.ended.Load() {
		return false
	}
	b.ctx, b.stopWatch = nil, nil
	return true
}

func (b *body) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	if n, b.err = b.next(p); b.err == nil {
		return n, nil
	}
	whole := errors.Is(b.err, io.EOF)
	switch {
	case whole:
	case b.ctx != nil && b.ctx.Err() != nil:
		b.err = b.ctx.Err()
	case b.ended.Load():
		b.err = context.Canceled
	}
	b.end(whole)
	return n, b.err
}

// next returns io.EOF with the last bytes of a body whose length is known.
func (b *body) next(p []byte) (int, error) {
	switch {
	case b.chunks != nil:
		n, err := b.chunks.Read(p)
		if errors.Is(err, io.EOF) {
			err = cmp.Or(b.readTrailer(), err)
		}
		return n, err
	case b.left < 0:
		return b.conn.in.Read(p)
	default:
		n, err := b.conn.in.Read(p[:min(int64(len(p)), b.left)])
		if b.left -= int64(n); b.left == 0 {
			return n, io.EOF
		}
		return n, unexpected(err)
	}
}

func (b *body) readTrailer() (err error) {
	b.conn.readable = b.conn.transport.options.MaxHeaderSize
	b.head.Trailer, err = readFields(b.conn.in)
	return err
}

// Close may be called during a Read, which it ends.
func (b *body) Close() error {
	b.end(false)
	return nil
}

func (b *body) end(whole bool) {
	if b.ended.Swap(true) {
		return
	}
	if b.stopWatch != nil && !b.stopWatch() || !whole || !b.upload.isSent() {
		b.conn.abort()
	} else if b.head.closes || !b.conn.transport.idle.keep(b.conn) {
		b.conn.close()
	}
}

// Tunnel is the body of a 101: the connection itself, in both directions. Only Close ends it.
type Tunnel struct{ body *body }

func (t *Tunnel) Read(p []byte) (int, error)  { return t.body.next(p) }
func (t *Tunnel) Write(p []byte) (int, error) { return t.body.conn.stream.Write(p) }

// Close ends both directions.
func (t *Tunnel) Close() error { return t.body.Close() }

// CloseWrite tells the origin that nothing more is sent.
func (t *Tunnel) CloseWrite() error {
	return t.body.conn.stream.(interface{ CloseWrite() error }).CloseWrite() // TCP and TLS both have it
}
