package transport

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"net/textproto"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// It quotes nothing, since a response may be private.
var errInvalidResponse = errors.New("the response is not valid HTTP/1")

// readHead returns a response without its body. http.ReadResponse would not do for a proxy: it takes
// "Set-Cookie : a" for another header, drops a Connection that has "close", and adds a Cache-Control.
// The lines are still read by net/textproto, and FuzzHead allows no other difference from net/http.
func readHead(in *bufio.Reader, r *http.Request) (*http.Response, error) {
	line, err := (&textproto.Reader{R: in}).ReadLine()
	if err != nil {
		return nil, unexpected(err)
	}
	response := &http.Response{Request: r, Body: http.NoBody}
	response.Proto, response.Status, _ = strings.Cut(line, " ")
	code, _, _ := strings.Cut(strings.TrimLeft(response.Status, " "), " ")
	response.StatusCode, _ = strconv.Atoi(code)
	response.ProtoMajor, response.ProtoMinor, _ = http.ParseHTTPVersion(response.Proto)
	if len(code) != 3 || response.StatusCode < http.StatusContinue || response.ProtoMajor != 1 {
		return nil, errInvalidResponse
	}
	if response.Header, err = readFields(in); err != nil {
		return nil, err
	}
	connection := response.Header["Connection"]
	response.Close = httpguts.HeaderValuesContainsToken(connection, "close") ||
		response.ProtoMinor == 0 && !httpguts.HeaderValuesContainsToken(connection, "keep-alive")
	return response, frame(response)
}

// readFields reads headers or trailers. It joins folded lines, and removes the white space before a colon
// (RFC 9112, section 5). A name with a space inside it means nothing to any client, and is left out.
func readFields(in *bufio.Reader) (http.Header, error) {
	if first, _ := in.Peek(1); len(first) == 1 && (first[0] == ' ' || first[0] == '\t') {
		return nil, errInvalidResponse
	}
	fields, lines := http.Header{}, textproto.Reader{R: in}
	for {
		line, err := lines.ReadContinuedLine()
		if err != nil || line == "" {
			return fields, unexpected(err)
		}
		name, value, found := strings.Cut(line, ":")
		name, value = strings.TrimRight(name, " \t"), rfc9111.TrimBlanks(value)
		switch {
		case !found || !httpguts.ValidHeaderFieldValue(value):
			return nil, errInvalidResponse
		case httpguts.ValidHeaderFieldName(name):
			fields.Add(name, value)
		case !httpguts.ValidHeaderFieldName(strings.ReplaceAll(name, " ", "")):
			return nil, errInvalidResponse
		}
	}
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// frame finds where a response's body ends (RFC 9112, section 6.3).
func frame(response *http.Response) (err error) {
	header := response.Header
	if response.ContentLength, err = statedLength(header); err != nil {
		return err
	}
	switch codings := header["Transfer-Encoding"]; {
	case len(codings) == 0 || len(codings) == 1 && strings.EqualFold(codings[0], "identity"):
	case len(codings) == 1 && strings.EqualFold(codings[0], "chunked"):
		// An origin that frames a body in two ways may not know where its next response starts.
		response.Close = response.Close || response.ContentLength >= 0 || response.ProtoMinor == 0
		response.TransferEncoding, response.ContentLength = codings, -1
		delete(header, "Content-Length")
		response.Trailer = announcedTrailer(header)
	default:
		return errInvalidResponse
	}
	delete(header, "Transfer-Encoding")
	switch status := response.StatusCode; {
	case response.Request.Method == http.MethodHead:
	case status < http.StatusOK || status == http.StatusNotModified:
		response.ContentLength = 0
	case status == http.StatusNoContent:
		response.Close = response.Close || response.ContentLength > 0 || response.TransferEncoding != nil
		response.ContentLength = 0
	case response.ContentLength < 0 && response.TransferEncoding == nil:
		response.Close = true
	}
	return nil
}

// statedLength is -1 without a Content-Length. One that is repeated must agree, and is left only once.
func statedLength(header http.Header) (int64, error) {
	length, lines := int64(-1), header["Content-Length"]
	for _, line := range lines {
		for text := range strings.SplitSeq(line, ",") {
			text = rfc9111.TrimBlanks(text)
			n, err := strconv.ParseUint(text, 10, 63)
			if err != nil || length >= 0 && int64(n) != length {
				return 0, errInvalidResponse
			}
			length, lines[0], header["Content-Length"] = int64(n), text, lines[:1]
		}
	}
	return length, nil
}

func announcedTrailer(header http.Header) (trailer http.Header) {
	for name := range strings.SplitSeq(strings.Join(header["Trailer"], ","), ",") {
		if name = rfc9111.TrimBlanks(name); httpguts.ValidHeaderFieldName(name) {
			if trailer == nil {
				trailer = http.Header{}
			}
			trailer[http.CanonicalHeaderKey(name)] = nil
		}
	}
	return trailer
}

// body frees its connection for another request once it has been read to its end.
type body struct {
	response  *http.Response
	conn      *conn
	ctx       context.Context
	stopWatch func() bool
	// upload is nil for a request with no body.
	upload *upload

	// chunks is nil unless the body is chunked. Otherwise left is what is still to come, or -1 for all until the close.
	chunks io.Reader
	left   int64
	// err is what every further Read returns, since the connection may be another request's by then.
	err error

	reusable, arrived bool
	ended             atomic.Bool
}

// attach gives a response its body.
func (b *body) attach(response *http.Response) {
	b.response, b.left, b.reusable = response, response.ContentLength, !response.Close
	switch {
	case response.StatusCode == http.StatusSwitchingProtocols:
		b.left, b.reusable, response.Body = -1, false, &Tunnel{b}
	case b.left == 0 || response.Request.Method == http.MethodHead:
		b.end(true)
	case response.TransferEncoding != nil:
		b.chunks, response.Body = httputil.NewChunkedReader(b.conn.in), b
	default:
		b.arrived, response.Body = b.left > 0 && int64(b.conn.in.Buffered()) >= b.left, b
	}
}

// HasArrived reports whether all of a response's body came with its headers, so that reading it cannot wait.
func HasArrived(response *http.Response) bool {
	b, ours := response.Body.(*body)
	return response.Body == http.NoBody || ours && b.arrived
}

func (b *body) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	if n, b.err = b.next(p); b.err == nil {
		return n, nil
	}
	whole := errors.Is(b.err, io.EOF)
	b.end(whole)
	if !whole {
		b.err = cmp.Or(b.ctx.Err(), b.err)
	}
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
	b.response.Trailer, err = readFields(b.conn.in)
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
	if !b.stopWatch() || !whole || !b.upload.isSent() {
		b.conn.abort()
	} else if !b.reusable || !b.conn.transport.idle.keep(b.conn) {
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
