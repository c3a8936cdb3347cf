package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// slicedFile reads a large page. It is an io.ReadSeeker that holds one slice at a time.
type slicedFile struct {
	*fetch
	position
	ctx                          context.Context
	headKey, generation          string
	validator, encoding, variant string
	sliceSize                    int64
	lifetime                     time.Duration
	// unread is a response that starts with the first slice.
	unread atomic.Pointer[exchange]

	held      []byte
	heldIndex int64
	// direct is the origin's body from directOffset on, for when a slice could not be had.
	direct       *exchange
	directOffset int64
}

func (f *fetch) newSlicedFile(ctx context.Context, key string, head item.Item, ttl time.Duration) *slicedFile {
	page := head.Page()
	header := addHead(http.Header{}, page)
	s := &slicedFile{
		fetch: f, ctx: ctx, headKey: key, generation: page.Generation, variant: page.Selector,
		validator: cmp.Or(header.Get("Etag"), header.Get("Last-Modified")), encoding: header.Get("Content-Encoding"),
		lifetime: max(ttl+keepExpired, leastSliceLifetime),
	}
	_, _ = fmt.Sscan(string(head.Body), &s.size, &s.sliceSize) // as startSlices wrote them
	s.sliceSize = max(s.sliceSize, 1)
	return s
}

// openSlices gets the first bytes that the client wants, while there is still time to answer otherwise.
func (f *fetch) openSlices(found *outcome) (*slicedFile, error) {
	s := f.newSlicedFile(f.client.context(), found.key, found.Value, found.TTL)
	s.offset = rangeStart(f.header, s.size)
	var err error
	if f.client.request.Method == http.MethodGet && s.offset < s.size &&
		!notModified(f.header, addHead(http.Header{}, found.Value.Page())) {
		_, err = s.Read(nil)
	}
	s.offset = 0
	return s, err
}

func (s *slicedFile) Read(p []byte) (n int, err error) {
	if s.offset >= s.size {
		return 0, io.EOF
	}
	if s.direct != nil && s.directOffset != s.offset {
		s.direct.close()
		s.direct = nil
	}
	if index := s.offset / s.sliceSize; s.direct == nil && (s.held == nil || s.heldIndex != index) {
		s.heldIndex = index
		if s.held, err = s.slice(index); err != nil {
			err = s.readDirectly()
		}
	}
	switch {
	case err != nil:
		return 0, err
	case s.direct == nil:
		n = copy(p, s.held[s.offset%s.sliceSize:])
	case len(p) > 0:
		n, err = s.direct.Body.Read(p)
	}
	s.offset += int64(n)
	s.directOffset = s.offset
	return n, err
}

// readDirectly goes on without the cache. If the origin has another version, the head is removed.
func (s *slicedFile) readDirectly() (err error) {
	if cacheControl(s.header).has("only-if-cached") {
		return errNothingCached
	}
	s.direct, err = s.askFor(s.ctx, s.offset, s.size-1) // it ends with the request
	if errors.Is(err, errNewVersion) {
		_ = s.Cache.Invalidate(s.ctx, s.headKey) // or the next reader tries again
	}
	if err != nil || s.direct.StatusCode == http.StatusPartialContent {
		return err
	}
	_, err = io.CopyN(io.Discard, s.direct.Body, s.offset)
	return err
}

func (s *slicedFile) slice(index int64) ([]byte, error) {
	first := index * s.sliceSize
	size := min(s.sliceSize, s.size-first)
	key := s.subkey("slice", s.generation, s.variant, s.validator, s.encoding, fmt.Sprint(s.size, s.sliceSize, index))
	loader := func(ctx context.Context, load *cachecore.Load[item.Item]) (item.Item, error) {
		keepFor(load, s.lifetime, 0, nil)
		body, err := s.load(ctx, first, size)
		if err != nil {
			s.logFailure("the load of a slice failed", err)
		}
		return item.Item{Body: body}, err
	}
	var result cachecore.Result[item.Item]
	var err error
	if control := cacheControl(s.header); control.has("no-store") || control.has("only-if-cached") {
		result, err = s.Cache.Lookup(s.ctx, key)
	} else {
		result, err = s.Cache.Fetch(s.ctx, key, loader, 0)
	}
	if err == nil && int64(len(result.Value.Body)) != size {
		return nil, io.ErrUnexpectedEOF
	}
	return result.Value.Body, err
}

func (s *slicedFile) load(ctx context.Context, first, size int64) (body []byte, err error) {
	hold := s.Budget.Hold()
	defer func() { context.AfterFunc(ctx, hold.Release) }() // a slice is in transit until Redis has it
	attempt, cancel := context.WithTimeout(ctx, s.Plan.Origin.Timeout)
	defer cancel()
	x := s.unread.Swap(nil)
	if x == nil {
		s.OriginLoads.Add(1)
		if x, err = s.askFor(attempt, first, first+size-1); err != nil {
			return nil, err
		}
	}
	defer x.close()
	v := s.judge(http.StatusOK, x.Header, x.sent, x.received)
	if v.private() || x.StatusCode != http.StatusPartialContent && first > 0 {
		return nil, &noResponse{status: http.StatusBadGateway, text: "the origin sent no range that can be shared"}
	}
	if body, err = hold.ReadAll(attempt, x.Body, size, size); err != nil {
		return nil, s.failure(attempt, err)
	}
	return body, nil
}

// askFor returns that range of this version, or from an origin that ignores the range all of it.
func (s *slicedFile) askFor(ctx context.Context, first, last int64) (*exchange, error) {
	span := strconv.FormatInt(first, 10) + "-" + strconv.FormatInt(last, 10)
	header := s.loadHeader()
	header.Set("Range", "bytes="+span)
	header.Set("If-Range", s.validator)
	x, err := s.get(ctx, header)
	if err != nil {
		return nil, err
	}
	part := x.StatusCode == http.StatusPartialContent &&
		x.Header.Get("Content-Range") == fmt.Sprintf("bytes %s/%d", span, s.size)
	whole := x.StatusCode == http.StatusOK && x.ContentLength == s.size
	// After an If-Range that held, a 206 may leave out Last-Modified and the encoding (RFC 9110, section 15.3.7).
	same := func(got, want string) bool { return got == want || part && got == "" }
	validator := cmp.Or(x.Header.Get("Etag"), x.Header.Get("Last-Modified"))
	confirmed := validator == s.validator || part && validator == "" && !strings.HasSuffix(s.validator, `"`)
	if (part || whole) && confirmed && same(x.Header.Get("Content-Encoding"), s.encoding) {
		return x, nil
	}
	switch x.close(); x.StatusCode {
	case http.StatusOK, http.StatusPartialContent, http.StatusNotFound, http.StatusGone,
		http.StatusRequestedRangeNotSatisfiable:
		return nil, errNewVersion
	default: // it says nothing about the file, and may be this client's doing
		return nil, &noResponse{status: http.StatusBadGateway, text: fmt.Sprint("the origin answered ", x.StatusCode)}
	}
}
