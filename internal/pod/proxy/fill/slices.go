package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// A body over maxValueSize is stored as a Sliced marker with its head, and slices that are each loaded by
// one range request when they are first read. A slice's key holds the head's generation and validator, and
// the origin must show that validator with every slice. So no response has bytes of two versions.

// File reads a large page. It is an io.ReadSeeker that holds one slice at a time.
type File struct {
	// OutdatedHead is the generation of a head that the request has removed, since the origin had another version.
	// A request that starts over hands it to its next File.
	OutdatedHead string

	position
	ctx                 context.Context
	request             *origin.Request
	store               *page.Store
	headKey             string
	head                *item.Page
	validator, encoding string
	sliceSize           int64
	lifetime            time.Duration
	// unread is a response that starts with the first slice.
	unread atomic.Pointer[origin.Exchange]

	held      []byte
	heldIndex int64
	// direct is the origin's body from directOffset on, for when a slice could not be had.
	direct       *origin.Exchange
	directOffset int64
	// sentStatus is nil until the client is given this version's headers.
	sentStatus func() int
	sent       sentBytes
}

// StartSlices returns the head of a large page. It stores the first slice from the response, and drops the rest.
func StartSlices(ctx context.Context, load *page.Load, r *origin.Request, x *origin.Exchange, d *page.Draft) item.Item {
	defer x.Close()
	d.MarkSliced()
	head := d.Entry(load, fmt.Appendf(nil, "%d %d", x.ContentLength, r.Page.Store.SliceSize()))
	file := NewFile(ctx, r, load.Key, head, load.Lifetime)
	file.unread.Store(x)
	_, _ = file.slice(0) // or its first reader loads it
	return head
}

// NewFile takes a Sliced entry, with its key and what is left of its lifetime.
func NewFile(ctx context.Context, r *origin.Request, key string, head item.Item, ttl time.Duration) *File {
	header := page.HeaderOf(head.Page())
	f := &File{
		ctx: ctx, request: r, store: r.Page.Store, headKey: key, head: head.Page(),
		validator: validatorOf(header), encoding: header.Get("Content-Encoding"),
		lifetime: max(ttl+page.KeepExpired, page.LeastSliceLifetime),
	}
	_, _ = fmt.Sscan(string(head.Body), &f.size, &f.sliceSize) // as StartSlices wrote them
	f.sliceSize = max(f.sliceSize, 1)
	return f
}

func validatorOf(header *message.Header) string {
	return cmp.Or(header.Get("Etag"), header.Get("Last-Modified"))
}

// Open gets the first bytes that the client wants, while there is still time to answer otherwise.
// sentStatus returns the status that the client has been sent by then.
func (f *File) Open(method string, sentStatus func() int) (size int64, err error) {
	asked := f.request.Page.Header
	f.offset = rfc9111.RangeStart(asked, f.size)
	if method == http.MethodGet && f.offset < f.size && !rfc9111.NotModified(asked, page.HeaderOf(f.head), time.Now()) {
		_, err = f.Read(nil)
	}
	f.offset, f.sentStatus = 0, sentStatus
	return f.size, err
}

func (f *File) Read(p []byte) (n int, err error) {
	if f.offset >= f.size {
		return 0, io.EOF
	}
	if f.direct != nil && f.directOffset != f.offset {
		f.direct.Close()
		f.direct = nil
	}
	if index := f.offset / f.sliceSize; f.direct == nil && (f.held == nil || f.heldIndex != index) {
		f.heldIndex = index
		if f.held, err = f.slice(index); err != nil {
			err = f.readDirectly(err)
		}
	}
	switch {
	case err != nil:
		return 0, err
	case f.direct == nil:
		n = copy(p, f.held[f.offset%f.sliceSize:])
	case len(p) > 0:
		n, err = f.readOrigin(p)
	}
	_, _ = f.sent.Write(p[:n])
	f.offset += int64(n)
	f.directOffset = f.offset
	return n, err
}

func (f *File) slice(index int64) ([]byte, error) {
	first := index * f.sliceSize
	size := min(f.sliceSize, f.size-first)
	key := f.request.Page.Subkey("slice", f.head.Generation, f.head.Selector, f.validator, f.encoding,
		fmt.Sprint(f.size, f.sliceSize, index))
	loader := func(ctx context.Context, load *page.Load) (item.Item, error) {
		hold := f.store.Budget.Hold()
		if !hold.TryGrow(size) {
			return page.Nothing(load), nil // its readers go on without the cache
		}
		defer func() { context.AfterFunc(ctx, hold.Release) }() // a slice is in transit until Redis has it
		page.KeepFor(load, f.lifetime, 0, nil)
		body, err := f.load(ctx, first, size)
		if err != nil {
			f.request.LogFailure("the load of a slice failed", err)
		}
		return item.Item{Body: body}, err
	}
	var result page.Result
	var err error
	if f.request.Page.ForbidsLoad() {
		result, err = f.store.Cache.Lookup(f.ctx, key)
	} else {
		result, err = f.store.Cache.Fetch(f.ctx, key, loader, 0)
	}
	if err == nil && int64(len(result.Value.Body)) != size {
		return nil, io.ErrUnexpectedEOF
	}
	return result.Value.Body, err
}

func (f *File) load(ctx context.Context, first, size int64) (body []byte, err error) {
	attempt, cancel := context.WithTimeout(ctx, f.request.Origin.Timeout)
	defer cancel()
	x := f.unread.Swap(nil)
	if x == nil {
		f.store.OriginLoads.Add(1)
		if x, err = f.askFor(attempt, first, first+size-1); err != nil {
			return nil, err
		}
	}
	defer x.Close()
	if v := f.request.Page.Judge(x.Head()); v.Private() || x.StatusCode != http.StatusPartialContent && first > 0 {
		return nil, origin.BadGateway("the origin sent no range that can be shared")
	}
	body = make([]byte, size)
	if _, err := io.ReadFull(x.Body, body); err != nil {
		return nil, f.request.Origin.Failure(attempt, err)
	}
	return body, nil
}

// ErrNewVersion means that the origin no longer has the version whose head is stored.
var ErrNewVersion = origin.BadGateway("the origin's file changed while it was read")

// Another validator means that the file has changed, or that the origin's replicas each have their own. So a
// response that has begun asks again for its version, and then for any copy that starts as it did.
// Dropping an unread response closes its connection, so the next try may reach another replica.
const (
	versionTries = 3
	// lastResortTries is for a response that cannot go on with another copy.
	lastResortTries = 12
)

// readDirectly goes on without the cache, after a slice failed with that error.
func (f *File) readDirectly(sliceErr error) (err error) {
	if f.request.Page.ForbidsOrigin() {
		return page.ErrNothingCached
	}
	disagreed := errors.Is(sliceErr, ErrNewVersion)
	for range f.tries() {
		f.direct, err = f.askFor(f.ctx, f.offset, f.size-1) // it ends with the request
		if !errors.Is(err, ErrNewVersion) {
			break
		}
		disagreed = true
	}
	if errors.Is(err, ErrNewVersion) && f.mayTakeAnotherCopy() {
		f.direct, err = f.askForAnyCopy()
	} else if err == nil {
		err = skipTo(f.direct, f.offset)
	}
	switch outdated := errors.Is(err, ErrNewVersion); {
	case err == nil && disagreed, outdated && f.OutdatedHead != "" && f.OutdatedHead != f.head.Generation:
		f.stopSlicing()
	case outdated:
		f.OutdatedHead = f.head.Generation
		_ = f.store.Cache.Invalidate(f.ctx, f.headKey) // or the next reader tries again
	}
	return err
}

func (f *File) tries() int {
	switch {
	case f.sentStatus == nil: // the request can start over
		return 1
	case f.mayTakeAnotherCopy():
		return versionTries
	default:
		return lastResortTries
	}
}

// mayTakeAnotherCopy is false where the client has bytes that cannot be compared, as after an If-Range that held.
func (f *File) mayTakeAnotherCopy() bool {
	asked := f.request.Page.Header
	return f.sent.size > 0 && len(rfc9111.Ranges(asked)) <= 1 &&
		(asked.Get("If-Range") == "" || f.sentStatus() != http.StatusPartialContent)
}

// stopSlicing replaces the head, so that each request gets the file whole from one replica.
func (f *File) stopSlicing() {
	// The head's own generation could bring back what a purge has just removed.
	marker := &item.Page{
		Vary: f.head.Vary, Selector: f.head.Selector, Generation: page.GenerationAfter(nil, nil), Flags: item.Oversized,
	}
	// If this fails, the next reader does it.
	_ = f.store.Cache.Set(f.ctx, f.headKey, page.Standing(marker), page.StandingLifetime, f.request.Page.Tags()...)
}

// askFor returns that range of this version, or from an origin that ignores the range all of it.
func (f *File) askFor(ctx context.Context, first, last int64) (*origin.Exchange, error) {
	x, err := f.askForRange(ctx, first, last, f.validator)
	if err != nil {
		return nil, err
	}
	validator := validatorOf(x.Header)
	// After an If-Range that held, a 206 may leave out Last-Modified (RFC 9110, section 15.3.7).
	leftOut := x.StatusCode == http.StatusPartialContent && validator == "" && !strings.HasSuffix(f.validator, `"`)
	if validator != f.validator && !leftOut {
		x.Close()
		return nil, ErrNewVersion
	}
	return x, nil
}

// askForAnyCopy returns the rest of a file that has the bytes which were sent, whatever its validator is.
func (f *File) askForAnyCopy() (*origin.Exchange, error) {
	start := f.offset - f.sent.size
	x, err := f.askForRange(f.ctx, start, f.size-1, "")
	if err != nil {
		return nil, err
	}
	if skipTo(x, start) != nil || !f.sent.skipIn(x.Body) {
		x.Close()
		return nil, ErrNewVersion
	}
	return x, nil
}

// askForRange returns a range or the whole of a file that has this one's size and encoding.
func (f *File) askForRange(ctx context.Context, first, last int64, ifRange string) (*origin.Exchange, error) {
	span := fmt.Sprintf("%d-%d", first, last)
	header := message.NewHeader(2)
	header.Set("Range", "bytes="+span)
	if ifRange != "" {
		header.Set("If-Range", ifRange)
	}
	x, err := f.request.Get(ctx, header, nil)
	if err != nil {
		return nil, err
	}
	part := x.StatusCode == http.StatusPartialContent &&
		x.Header.Get("Content-Range") == fmt.Sprintf("bytes %s/%d", span, f.size)
	whole := x.StatusCode == http.StatusOK && (x.ContentLength == f.size || x.ContentLength < 0)
	// After an If-Range that held, a 206 may leave out the encoding too.
	encoding := x.Header.Get("Content-Encoding")
	if (part || whole) && (encoding == f.encoding || part && ifRange != "" && encoding == "") {
		return x, nil
	}
	x.Close()
	switch x.StatusCode {
	case http.StatusOK, http.StatusPartialContent, http.StatusNotFound, http.StatusGone,
		http.StatusRequestedRangeNotSatisfiable:
		return nil, ErrNewVersion
	default: // it says nothing about the file, and may be this client's doing
		return nil, origin.BadGateway(fmt.Sprint("the origin answered ", x.StatusCode))
	}
}

// skipTo moves to the start of the range that was asked for, in a response that has ignored it.
func skipTo(x *origin.Exchange, first int64) (err error) {
	if x.StatusCode != http.StatusPartialContent {
		_, err = io.CopyN(io.Discard, x.Body, first)
	}
	return err
}

// readOrigin holds back the file's last bytes if more follow them, which a body of unknown length shows only then.
func (f *File) readOrigin(p []byte) (int, error) {
	left := f.size - f.offset
	n, err := f.direct.Body.Read(p[:min(int64(len(p)), left)])
	switch {
	case int64(n) < left && errors.Is(err, io.EOF):
		return n, io.ErrUnexpectedEOF
	case int64(n) == left && err == nil && f.direct.ContentLength < 0:
		if _, err := io.ReadFull(f.direct.Body, make([]byte, 1)); !errors.Is(err, io.EOF) {
			return 0, ErrNewVersion
		}
	}
	return n, err
}
