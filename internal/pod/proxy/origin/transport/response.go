package transport

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// It quotes nothing, since a response may be private.
var errInvalidResponse = errors.New("the response is not valid HTTP/1")

// head is a response without its body, and how that is framed.
type head struct {
	message.Response
	// closes is set if the connection can carry no other response.
	chunked, closes bool
}

// readHead differs from http.ReadResponse, which would not do for a proxy: that takes "Set-Cookie : a" for another
// header, drops a Connection that has "close", and adds a Cache-Control. FuzzHead allows no other difference.
func readHead(in *bufio.Reader, method string) (h head, err error) {
	var room [128]byte
	line, err := appendLine(room[:0], in)
	if err != nil {
		return h, err
	}
	proto, status, _ := bytes.Cut(bytes.TrimSuffix(line[:len(line)-1], []byte("\r")), []byte(" "))
	code, _, _ := bytes.Cut(bytes.TrimLeft(status, " "), []byte(" "))
	h.StatusCode, _ = strconv.Atoi(string(code))
	major, minor, _ := http.ParseHTTPVersion(string(proto))
	if len(code) != 3 || h.StatusCode < http.StatusContinue || major != 1 {
		return h, errInvalidResponse
	}
	if h.Header, err = readFields(in); err != nil {
		return h, err
	}
	connection := h.Header.Values("Connection")
	h.closes = httpguts.HeaderValuesContainsToken(connection, "close") ||
		minor == 0 && !httpguts.HeaderValuesContainsToken(connection, "keep-alive")
	err = h.frame(method)
	h.closes = h.closes || h.chunked && minor == 0
	return h, err
}

// appendLine appends a line with its end.
func appendLine(b []byte, in *bufio.Reader) ([]byte, error) {
	for {
		part, err := in.ReadSlice('\n')
		if b = append(b, part...); !errors.Is(err, bufio.ErrBufferFull) {
			return b, unexpected(err)
		}
	}
}

// readFields reads headers or trailers, and the empty line behind them.
func readFields(in *bufio.Reader) (_ *message.Header, err error) {
	var room [1024]byte
	for lines := room[:0]; ; {
		end := len(lines)
		if lines, err = appendLine(lines, in); err != nil {
			return nil, err
		}
		if line := lines[end:]; string(line) != "\r\n" && string(line) != "\n" {
			continue
		}
		if header, valid := message.Parse(string(lines[:end])); valid {
			return header, nil
		}
		return nil, errInvalidResponse
	}
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// frame finds where the body ends (RFC 9112, section 6.3).
func (h *head) frame(method string) (err error) {
	if h.ContentLength, err = statedLength(h.Header); err != nil {
		return err
	}
	switch codings := h.Header.Values("Transfer-Encoding"); {
	case len(codings) == 0 || len(codings) == 1 && strings.EqualFold(codings[0], "identity"):
	case len(codings) == 1 && strings.EqualFold(codings[0], "chunked"):
		// An origin that frames a body in two ways may not know where its next response starts.
		h.closes = h.closes || h.ContentLength >= 0
		h.chunked, h.ContentLength, h.TrailerNames = true, -1, announcedTrailer(h.Header)
		h.Header.Del("Content-Length")
	default:
		return errInvalidResponse
	}
	h.Header.Del("Transfer-Encoding")
	switch status := h.StatusCode; {
	case method == http.MethodHead:
	case status < http.StatusOK || status == http.StatusNotModified:
		h.ContentLength = 0
	case status == http.StatusNoContent:
		h.closes = h.closes || h.ContentLength > 0 || h.chunked
		h.ContentLength = 0
	case h.ContentLength < 0 && !h.chunked:
		h.closes = true
	}
	return nil
}

// statedLength is -1 without a Content-Length. One that is repeated must agree, and is left only once.
func statedLength(header *message.Header) (int64, error) {
	length, lines, last := int64(-1), header.Values("Content-Length"), ""
	for _, line := range lines {
		for text := range strings.SplitSeq(line, ",") {
			last = message.TrimBlanks(text)
			n, err := strconv.ParseUint(last, 10, 63)
			if err != nil || length >= 0 && int64(n) != length {
				return 0, errInvalidResponse
			}
			length = int64(n)
		}
	}
	if len(lines) > 1 || len(lines) == 1 && lines[0] != last {
		header.Set("Content-Length", last)
	}
	return length, nil
}

func announcedTrailer(header *message.Header) (names []string) {
	for name := range strings.SplitSeq(strings.Join(header.Values("Trailer"), ","), ",") {
		if name = message.TrimBlanks(name); httpguts.ValidHeaderFieldName(name) {
			names = append(names, http.CanonicalHeaderKey(name))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
