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

var errHeadersTooLarge = errors.New("server response headers exceeded the limit")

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

// send writes a request's head. On a connection that was quiet a moment ago, it also waits for input, where a read
// would begin with a system call that finds none.
func (c *conn) send(r *message.Request) (err error) {
	host, sent := cmp.Or(r.Host, c.transport.host), false
	if c.answeredAt.IsZero() || r.ContentLength != 0 {
		return writeHead(c.out, r, host)
	}
	waitErr := c.socket.Read(func(uintptr) (done bool) {
		if !sent {
			sent, err = true, writeHead(c.out, r, host)
			return err != nil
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

// isQuiet reports whether the origin has neither closed the connection nor sent anything since its last
// response. Bytes that nobody asked for would be taken for the answer to the next request, and cached as that.
func (c *conn) isQuiet() bool {
	if c.in.Buffered() > 0 {
		return false
	}
	if c.transport.secure != nil { // TLS has a buffer too, which a read that is past its deadline still empties
		_ = c.stream.SetReadDeadline(time.Unix(1, 0))
		if _, err := c.in.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		}
	}
	return hasNoInput(c.socket)
}
