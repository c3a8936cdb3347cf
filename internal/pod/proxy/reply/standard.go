package reply

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

// Output is the way to a client: the lane's, or net/http's. It guesses no Content-Type.
type Output interface {
	io.Writer
	// WriteHead takes each 1xx response, and then the final one.
	WriteHead(status int, header *message.Header)
	Flush() error
	// WriteTrailer follows the body.
	WriteTrailer(*message.Header)
}

// RequestOf returns what net/http has read, with no Target.
func RequestOf(r *http.Request) Request {
	return Request{
		Request: message.Request{
			Method: r.Method, Host: r.Host, Header: message.HeaderOf(r.Header),
			Body: r.Body, ContentLength: r.ContentLength, Trailer: r.Trailer,
		},
		URL: r.URL, Peer: r.RemoteAddr, HTTP2: r.ProtoMajor > 1,
	}
}

// ServeStandard has serve answer a request of net/http, within a context that outlasts the end of the client's input.
func ServeStandard(to http.ResponseWriter, r *http.Request, store *page.Store, serve func(context.Context, *Writer)) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	defer cancel()
	out := &standard{ResponseWriter: to, isHTTP10: !r.ProtoAtLeast(1, 1)}
	w := New(out, RequestOf(r), store)
	if w.Request.HTTP2 { // where a request ends only if its client has given it up
		stream := steadyStream{to, StallTimeout}
		out.ResponseWriter = stream
		defer stream.bound() // net/http has yet to send what it has buffered
	}
	defer context.AfterFunc(r.Context(), func() {
		if w.Request.HTTP2 || w.FallsIdle(ctx.Done()) {
			cancel()
		}
	})()
	serve(ctx, w)
}

// standard is the Output of net/http.
type standard struct {
	http.ResponseWriter
	isHTTP10 bool
}

func (s *standard) WriteHead(status int, header *message.Header) {
	isHint := status < http.StatusOK
	if isHint && s.isHTTP10 { // the client would take it for the answer
		return
	}
	clear(s.Header())
	s.Header()["Content-Type"] = nil // or net/http would guess one
	header.CopyTo(s.Header())
	s.WriteHeader(status)
}

func (s *standard) Flush() error { return http.NewResponseController(s.ResponseWriter).Flush() }

func (s *standard) WriteTrailer(trailer *message.Header) {
	for name, values := range trailer.All() {
		delete(s.Header(), name) // or net/http would send an announced one's header again
		s.Header()[http.TrailerPrefix+name] = values
	}
}

func (s *standard) hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(s.ResponseWriter).Hijack()
}

// reset is for HTTP/1.0, where an orderly close is the end of the body.
func (s *standard) reset() {
	if conn, _, err := s.hijack(); err == nil {
		if resetter, ok := conn.(interface{ Reset() }); ok {
			resetter.Reset()
		}
		_ = conn.Close()
	}
}

// AsStandard is for code that writes to net/http. Nothing else may change the header meanwhile.
func (w *Writer) AsStandard() http.ResponseWriter {
	header := http.Header{"Content-Type": nil} // or that code might guess one
	w.Header().CopyTo(header)
	return &asStandard{w, header}
}

type asStandard struct {
	*Writer
	header http.Header
}

func (a *asStandard) Header() http.Header { return a.header }

func (a *asStandard) WriteHeader(status int) {
	a.Writer.header = message.HeaderOf(a.header)
	a.Writer.WriteHeader(status)
}
