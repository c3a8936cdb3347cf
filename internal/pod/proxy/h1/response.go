package h1

import (
	"bufio"
	"io"
	"net/http"
	"net/http/httputil"
	"strconv"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, largestCopied) }}

// response is the reply.Output for an HTTP/1.1 GET. out keeps the first error of a write, and returns it from
// every later one.
type response struct {
	out     *bufio.Writer
	trailer *message.Header

	began, closes bool
	// chunks is nil unless the body's length is unknown. Otherwise owed is what is left of that.
	chunks io.WriteCloser
	owed   int64
}

func (w *response) start(conn io.Writer) {
	*w = response{out: writers.Get().(*bufio.Writer)}
	w.out.Reset(conn)
}

func appendLength(b []byte, size int64) []byte {
	return append(strconv.AppendInt(append(b, "Content-Length: "...), size, 10), "\r\n"...)
}

func appendStatusLine(b []byte, status int) []byte {
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(status), 10)
	return append(append(append(b, ' '), http.StatusText(status)...), "\r\n"...)
}

func (w *response) WriteHead(status int, header *message.Header) {
	if w.began {
		return
	}
	// The lane frames a body itself, and RFC 9110 keeps these fields from responses that have none.
	omitted := []string{"Content-Length", "Transfer-Encoding", "Content-Type"}
	if status != http.StatusNotModified {
		omitted = omitted[:2]
	}
	b := header.AppendLines(appendStatusLine(w.out.AvailableBuffer(), status), omitted...)
	if status < http.StatusOK {
		_, _ = w.out.Write(append(b, "\r\n"...))
		_ = w.out.Flush()
		return
	}
	w.began, w.closes = true, httpguts.HeaderValuesContainsToken(header.Values("Connection"), "close")
	if !header.Has("Date") {
		b = append(time.Now().UTC().AppendFormat(append(b, "Date: "...), http.TimeFormat), "\r\n"...)
	}
	switch size, err := strconv.ParseUint(header.Get("Content-Length"), 10, 63); {
	case status == http.StatusNoContent || status == http.StatusNotModified:
	case err == nil:
		w.owed = int64(size)
		b = appendLength(b, w.owed)
	default:
		w.chunks = httputil.NewChunkedWriter(w.out)
		b = append(b, "Transfer-Encoding: chunked\r\n"...)
	}
	_, _ = w.out.Write(append(b, "\r\n"...))
}

func (w *response) Write(p []byte) (int, error) {
	switch {
	case w.chunks != nil:
		return w.chunks.Write(p)
	case int64(len(p)) > w.owed:
		return 0, http.ErrContentLength
	default:
		w.owed -= int64(len(p))
		return w.out.Write(p)
	}
}

func (w *response) Flush() error { return w.out.Flush() }

func (w *response) WriteTrailer(trailer *message.Header) { w.trailer = trailer }

// finish ends the response, and reports whether the connection can carry another.
func (w *response) finish() bool {
	if w.chunks != nil {
		_ = w.chunks.Close()
		_, _ = w.out.Write(append(w.trailer.AppendLines(w.out.AvailableBuffer()), "\r\n"...))
	}
	err := w.out.Flush()
	w.out.Reset(nil)
	writers.Put(w.out)
	w.out, w.trailer = nil, nil
	return err == nil && w.began && w.owed == 0 && !w.closes
}
