package transport

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

var (
	errHeadersTooLarge = errors.New("server response headers exceeded the limit")
	errNotQuiet        = errors.New("the idle connection has input, so nothing was sent")
)

// conn is a connection that carries one exchange at a time. Nothing reads it while it is idle.
type conn struct {
	transport *Transport
	stream    net.Conn
	socket    syscall.RawConn
	in        *bufio.Reader
	out       *bufio.Writer
	// readable is how many more bytes may be read from stream.
	readable int64
	// answered is set once the latest request has had a byte of a response.
	answered bool
	// answeredAt is when the latest response began. The origin's idle timeout starts no earlier, and
	// keepAlive is what it has said of that, or zero.
	answeredAt time.Time
	keepAlive  time.Duration
	idleSince  time.Time
}

// Read fills the connection's buffer.
func (c *conn) Read(p []byte) (int, error) {
	if c.readable == 0 {
		return 0, errHeadersTooLarge
	}
	n, err := c.stream.Read(p[:min(int64(len(p)), c.readable)])
	c.readable -= int64(n)
	return n, err
}

func (c *conn) close() { _ = c.stream.Close() }

// abort ends an exchange. It sends no TLS alert: the origin would close in turn, and a read that is under
// way could take that for the end of the body.
func (c *conn) abort() {
	if secured, isTLS := c.stream.(*tls.Conn); isTLS {
		_ = secured.NetConn().Close()
	} else {
		c.close()
	}
}

// exchange closes the connection if it fails. Otherwise the connection belongs to the response's body.
func (c *conn) exchange(ctx context.Context, r *message.Request, hints message.Hints) (*message.Response, error) {
	b := &body{conn: c, ctx: ctx, stopWatch: context.AfterFunc(ctx, c.abort)}
	if err := c.ask(r, b, hints); err != nil {
		b.end(false)
		return nil, cmp.Or(ctx.Err(), err)
	}
	c.readable, c.answeredAt, c.keepAlive = math.MaxInt64, time.Now(), keepAliveOf(b.head.Header)
	b.attach(r.Method)
	return &b.head.Response, nil
}

// ask sends a request, and gives b the head of its final response.
func (c *conn) ask(r *message.Request, b *body, hints message.Hints) error {
	options := &c.transport.options
	c.answered, c.readable = false, options.MaxHeaderSize
	_ = c.stream.SetDeadline(time.Now().Add(options.Timeout)) // the write has the error
	if err := c.send(r); err != nil {
		return err
	}
	if r.ContentLength != 0 {
		b.upload = startUpload(c, r)
	}
	err := c.awaitResponse(r.Method, b, hints)
	return cmp.Or(b.upload.endWait(err == nil && b.head.StatusCode < http.StatusMultipleChoices), err)
}

// send writes a request's head. A connection that has been idle must first be quiet: the origin has neither closed
// it nor sent anything. Bytes that nobody asked for would be taken for the answer, and cached as that.
//
// The look at the socket also lets send wait for the response, where a read would first find nothing.
func (c *conn) send(r *message.Request) (err error) {
	host, sent := cmp.Or(r.Host, c.transport.host), false
	if c.answeredAt.IsZero() {
		return writeHead(c.out, r, host)
	}
	waitErr := c.socket.Read(func(fd uintptr) (done bool) {
		switch {
		case sent:
		case !hasNoInput(fd):
			err = errNotQuiet
		default:
			sent, err = true, writeHead(c.out, r, host)
			return err != nil || r.ContentLength != 0
		}
		return true
	})
	return cmp.Or(err, waitErr)
}

func (c *conn) awaitResponse(method string, b *body, hints message.Hints) (err error) {
	if _, err := c.in.Peek(1); err != nil {
		return err
	}
	c.answered = true
	for {
		switch b.head, err = readHead(c.in, method); {
		case err != nil && c.readable == 0:
			return errHeadersTooLarge // the parser would blame the line that was cut
		case err != nil || b.head.StatusCode >= http.StatusOK || b.head.StatusCode == http.StatusSwitchingProtocols:
			return err
		}
		if hints != nil {
			hints(b.head.StatusCode, b.head.Header)
			c.readable = c.transport.options.MaxHeaderSize
		}
		if b.head.StatusCode == http.StatusContinue {
			b.upload.release(true)
		}
	}
}

// hasEmptyBuffers reports whether nothing has been read that followed the last response.
func (c *conn) hasEmptyBuffers() bool {
	if c.in.Buffered() > 0 || c.transport.secure == nil {
		return c.in.Buffered() == 0
	}
	// TLS has a buffer too, which a read that is past its deadline still empties.
	_ = c.stream.SetReadDeadline(time.Unix(1, 0))
	_, err := c.in.Peek(1)
	return errors.Is(err, os.ErrDeadlineExceeded)
}
