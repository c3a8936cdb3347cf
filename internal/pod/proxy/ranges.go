package proxy

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
)

const maxRanges = 16

// rangesOf returns the ranges that a request asks for. It has none if its Range must be ignored
// (RFC 9110, section 14.2), or may be.
func rangesOf(request http.Header) []string {
	list, inBytes := strings.CutPrefix(request.Get("Range"), "bytes=")
	if !inBytes {
		return nil
	}
	if ranges := members([]string{list}); len(ranges) <= maxRanges {
		return ranges
	}
	return nil
}

// rangeStart is the offset of a request's first range in a body of this size, or zero.
func rangeStart(request http.Header, size int64) int64 {
	ranges := rangesOf(request)
	if len(ranges) == 0 {
		return 0
	}
	first, last, _ := strings.Cut(ranges[0], "-")
	if first == "" {
		length, _ := strconv.ParseInt(last, 10, 64)
		return max(size-max(length, 0), 0)
	}
	start, _ := strconv.ParseInt(first, 10, 64)
	return start
}

// serveRanges answers from a body whose headers are set, and whose conditions have been evaluated.
func (c *client) serveRanges(ranges []string, body io.ReadSeeker, size int64) {
	for i, spec := range ranges {
		// The last no bytes cannot be satisfied (section 14.1.1), which ServeContent does not know.
		if length, suffix := strings.CutPrefix(spec, "-"); suffix && length != "" && strings.Trim(length, "0") == "" {
			ranges[i] = strconv.FormatInt(size, 10) + "-"
		}
	}
	request := &http.Request{Method: http.MethodGet, Header: http.Header{
		"Range": {"bytes=" + strings.Join(ranges, ",")}, "If-Range": c.request.Header["If-Range"],
	}}
	modified, _ := httpDate(c.Header().Get("Last-Modified"))
	c.Header().Set("Content-Length", strconv.FormatInt(size, 10)) // which it would leave out for an encoded body
	http.ServeContent(c, request, "", modified, body)
}

// position is the io.Seeker of a body whose size is known.
type position struct{ offset, size int64 }

func (p *position) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += p.offset
	case io.SeekEnd:
		offset += p.size
	}
	p.offset = offset
	return offset, nil
}

// sequential serves one range of a body that can only be read in order.
type sequential struct {
	position
	body io.Reader
	read int64
}

func (s *sequential) Read(p []byte) (int, error) {
	if s.offset < s.read {
		return 0, errors.ErrUnsupported
	}
	if _, err := io.CopyN(io.Discard, s.body, s.offset-s.read); err != nil {
		return 0, err
	}
	n, err := s.body.Read(p)
	s.offset += int64(n)
	s.read = s.offset
	return n, err
}
