// Package reply owns the side of one request that faces its client: hints, conditions, ranges, trailers and
// tunnels, and when to give up on a client. It writes to an Output, the lane's or net/http's.
package reply

import (
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/fill"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Request is a client's.
type Request struct {
	message.Request
	// URL is nil if Target needs no cleaning. Otherwise Target counts for nothing.
	URL *url.URL
	// Peer is the host and port that connected.
	Peer  string
	HTTP2 bool
}

// Writer answers one request.
type Writer struct {
	Request Request
	// Origin rewrites the URLs in the response. It is nil until the request is known to name a page.
	Origin *origin.Request
	// Flushes sends each write at once, for a body that is still arriving.
	Flushes bool
	// IgnoresRange sends the whole body, whatever the client has asked for.
	IgnoresRange bool

	out    Output
	header *message.Header
	store  *page.Store
	hints  hints

	status  atomic.Int32
	written atomic.Int64
	endless atomic.Bool
}

// New returns a Writer that has sent nothing.
func New(out Output, r Request, store *page.Store) *Writer {
	return &Writer{Request: r, out: out, store: store}
}

// FallsIdle is called when the client's input has ended, and reports whether to give the request up. A client that
// has only closed its sending half still wants its answer, and looks like one that has gone until a write fails.
// So the request goes on while it moves.
func (w *Writer) FallsIdle(finished <-chan struct{}) bool {
	for before := int64(-1); !w.endless.Load(); {
		if written := w.Written(); w.Status() != 0 && written == before {
			return true
		} else if w.Status() != 0 {
			before = written
		}
		select {
		case <-finished:
			return false
		case <-w.store.Life.Done():
			return true
		case <-time.After(w.store.Plan.Origin.Timeout):
		}
	}
	return true
}

// Header is that of the final response.
func (w *Writer) Header() *message.Header {
	if w.header == nil {
		const usualLines = 8
		w.header = message.NewHeader(usualLines)
	}
	return w.header
}

// Status is what the client has been sent, or 0.
func (w *Writer) Status() int { return int(w.status.Load()) }

// Written is the size of the body so far.
func (w *Writer) Written() int64 { return w.written.Load() }

// WriteHeader takes the status of the final response.
func (w *Writer) WriteHeader(status int) {
	if w.store.Draining.Load() {
		w.Header().Set("Connection", "close")
	}
	if w.Origin != nil {
		w.Origin.RewriteReferences(w.Header())
	}
	w.endless.Store(rfc9111.IsEventStream(w.Header().Get("Content-Type")))
	w.status.Store(int32(status))
	w.out.WriteHead(status, w.header)
	w.flush()
}

func (w *Writer) Write(p []byte) (int, error) {
	n, err := w.out.Write(p)
	w.written.Add(int64(n))
	w.flush()
	return n, err
}

func (w *Writer) flush() {
	if w.Flushes {
		_ = w.out.Flush() // the next write has the error
	}
}

// abort ends a response whose body was cut, so that the client cannot take it for a whole one. It does not return.
func (w *Writer) abort() {
	if s, isStandard := w.out.(*standard); isStandard && s.isHTTP10 {
		s.reset()
	}
	panic(http.ErrAbortHandler)
}

// Send answers with the headers that are set, and as much of the body as the client's conditions and Range
// ask for. A size below zero is unknown.
func (w *Writer) Send(status int, body io.Reader, size int64) {
	header, r := w.Header(), &w.Request
	ranges := rfc9111.Ranges(r.Header)
	seeker, seeks := body.(io.ReadSeeker)
	if !seeks && size >= 0 && len(ranges) == 1 {
		seeker, seeks = fill.Sequential(body, size), true
	}
	switch {
	case status == http.StatusOK && rfc9111.NotModified(r.Header, header, time.Now()):
		w.WriteHeader(http.StatusNotModified)
	case status == http.StatusOK && r.Method == http.MethodGet && len(ranges) > 0 && seeks && !w.IgnoresRange:
		w.sendRanges(ranges, seeker, size) // a body that is cut falls short of its Content-Length
	default:
		if status != http.StatusNoContent && size >= 0 {
			header.Set("Content-Length", strconv.FormatInt(size, 10))
		}
		w.WriteHeader(status)
		if r.Method == http.MethodHead || size == 0 {
			return
		}
		if _, err := io.Copy(w, body); err != nil {
			w.abort()
		}
	}
}

func (w *Writer) sendRanges(ranges []string, body io.ReadSeeker, size int64) {
	for i, spec := range ranges {
		// The last no bytes cannot be satisfied (RFC 9110, section 14.1.1), which ServeContent does not know.
		if length, suffix := strings.CutPrefix(spec, "-"); suffix && length != "" && strings.Trim(length, "0") == "" {
			ranges[i] = strconv.FormatInt(size, 10) + "-"
		}
	}
	request := &http.Request{Method: http.MethodGet, Header: http.Header{
		"Range": {"bytes=" + strings.Join(ranges, ",")}, "If-Range": w.Request.Header.Values("If-Range"),
	}}
	modified, _ := rfc9111.Date(w.Header().Get("Last-Modified"), time.Now())
	w.Header().Set("Content-Length", strconv.FormatInt(size, 10)) // which it would leave out for an encoded body
	http.ServeContent(w.AsStandard(), request, "", modified, body)
}

const copyBufferSize = 32 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferSize]byte) }}

// TakeHeader takes over the header of a response from the origin, which must have no hop-by-hop field left.
// reason is for Cache-Status.
func (w *Writer) TakeHeader(from *message.Header, reason string) {
	own := w.header
	w.header = from
	for name, values := range own.All() {
		w.header.SetValues(name, values)
	}
	w.store.StripTags(w.Header())
	w.Header().Add("Cache-Status", w.CacheStatus(reason))
}

// CacheStatus is the tier's part of that header, for a request that went to the origin for this reason.
func (w *Writer) CacheStatus(reason string) string {
	if w.Origin == nil {
		return "cachetier; fwd=" + reason
	}
	return "cachetier; fwd=" + reason + w.Origin.Page.Policy.CacheStatus
}

// LastCacheStatus is the tier's part as it was sent, or "".
func (w *Writer) LastCacheStatus() string {
	if lines := w.header.Values("Cache-Status"); len(lines) > 0 {
		return lines[len(lines)-1]
	}
	return ""
}

// Copy sends the origin's response as it comes.
func (w *Writer) Copy(response *message.Response, reason string) {
	w.TakeHeader(response.Header, reason)
	if len(response.TrailerNames) > 0 {
		w.header.Set("Trailer", strings.Join(response.TrailerNames, ", "))
	}
	w.Flushes = !response.Arrived
	w.WriteHeader(response.StatusCode)
	buffer := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	if _, err := io.CopyBuffer(w, response.Body, buffer[:]); err != nil {
		w.abort()
	}
	w.out.WriteTrailer(response.Trailer)
}
