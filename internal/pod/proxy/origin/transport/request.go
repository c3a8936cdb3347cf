package transport

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// It quotes nothing, since a request may hold credentials.
var errInvalidRequest = errors.New("the request has a byte that its target, host or headers may not have")

// writeHead sends a request's line and headers, and adds none but those that frame its body. It leaves out
// a User-Agent that is empty.
func writeHead(out *bufio.Writer, r *message.Request, host string) error {
	if strings.ContainsFunc(r.Target, func(c rune) bool { return c <= ' ' || c == 0x7f }) ||
		!httpguts.ValidHostHeader(host) || !httpguts.ValidHeaderFieldName(r.Method) || !r.Header.IsValid() {
		return errInvalidRequest
	}
	b := append(append(append(out.AvailableBuffer(), r.Method...), ' '), r.Target...)
	b = append(append(append(b, " HTTP/1.1\r\nHost: "...), host...), "\r\n"...)
	for _, agent := range r.Header.Values("User-Agent") {
		if agent != "" {
			b = append(append(append(b, "User-Agent: "...), agent...), "\r\n"...)
		}
	}
	b = r.Header.AppendLines(b, "Host", "User-Agent", "Content-Length", "Transfer-Encoding", "Trailer")
	_, _ = out.Write(append(appendFraming(b, r), "\r\n"...)) // Flush has the error
	return out.Flush()
}

func appendFraming(b []byte, r *message.Request) []byte {
	switch {
	case r.ContentLength < 0:
		b = append(b, "Transfer-Encoding: chunked\r\n"...)
		if names := r.TrailerNames(); len(names) > 0 {
			b = append(append(append(b, "Trailer: "...), strings.Join(names, ", ")...), "\r\n"...)
		}
	case r.ContentLength > 0 || r.Header.Get("Content-Length") == "0":
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), r.ContentLength, 10), "\r\n"...)
	}
	return b
}

// continueTimeout is how long a body waits for the 100 that its request expects. Not every origin sends one.
const continueTimeout = 250 * time.Millisecond

var uploadBuffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// upload sends a request's body while the caller reads the response, since an origin may answer before it has all.
// A nil upload is that of a request with no body.
type upload struct {
	conn *conn
	// proceed says whether a body that waits for a 100 is wanted.
	proceed chan bool
	sent    atomic.Bool

	mu       sync.Mutex
	answered bool
	// failure is why the body could not be read.
	failure error
}

func startUpload(c *conn, r *message.Request) *upload {
	u := &upload{conn: c, proceed: make(chan bool, 1)}
	if !httpguts.HeaderValuesContainsToken(r.Header.Values("Expect"), "100-continue") {
		u.release(true)
	}
	_ = c.stream.SetDeadline(time.Time{}) // the pace is the client's
	go u.run(r, r.TrailerNames())
	return u
}

func (u *upload) release(wanted bool) {
	if u != nil {
		select {
		case u.proceed <- wanted:
		default:
		}
	}
}

func (u *upload) run(r *message.Request, trailer []string) {
	select {
	case wanted := <-u.proceed:
		if !wanted {
			return
		}
	case <-time.After(continueTimeout):
	}
	failure := u.send(r, trailer)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.failure = failure
	if failure != nil {
		u.conn.abort() // so that the origin does not wait for the rest
	} else if !u.answered {
		_ = u.conn.stream.SetReadDeadline(time.Now().Add(u.conn.transport.options.Timeout))
	}
}

// send returns no error for a failed write. An origin that refuses an upload answers and hangs up, and
// that answer is still to be read.
func (u *upload) send(r *message.Request, trailer []string) error {
	buffer, out := uploadBuffers.Get().(*[32 << 10]byte), u.conn.out
	defer uploadBuffers.Put(buffer)
	var to io.Writer = out
	if r.ContentLength < 0 {
		to = httputil.NewChunkedWriter(out)
	}
	for size := int64(0); ; {
		n, err := r.Body.Read(buffer[:])
		size += int64(n)
		ended := err == io.EOF
		if err != nil && !ended {
			return err
		} else if r.ContentLength >= 0 && (size > r.ContentLength || ended && size < r.ContentLength) {
			return errInvalidRequest
		}
		_, _ = to.Write(buffer[:n]) // Flush has the error
		if ended && r.ContentLength < 0 {
			_, _ = out.WriteString("0\r\n")
			for _, name := range trailer { // those that were not announced are left out
				_ = http.Header{name: r.Trailer[name]}.Write(out)
			}
			_, _ = out.WriteString("\r\n")
		}
		if out.Flush() != nil {
			return nil
		}
		if ended {
			u.sent.Store(true)
			return nil
		}
	}
}

// endWait is called once the response's headers have come, or never will. It returns the failure of the body, if any.
func (u *upload) endWait(wanted bool) error {
	if u == nil {
		return nil
	}
	u.release(wanted)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.answered = true
	return u.failure
}

func (u *upload) isSent() bool { return u == nil || u.sent.Load() }
