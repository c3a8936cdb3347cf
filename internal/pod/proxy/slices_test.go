package proxy_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// largeFile is an origin of one file, in which each eight bytes tell their offset and the version.
type largeFile struct {
	size    int64
	version atomic.Int64
	// change may change the headers, and the request.
	change func(http.Header, *http.Request)

	mu     sync.Mutex
	ranges map[string]int
}

type fileVersion int64

func (v fileVersion) ReadAt(p []byte, offset int64) (int, error) {
	var word [8]byte
	for n := 0; n < len(p); {
		at := offset + int64(n)
		binary.BigEndian.PutUint64(word[:], uint64(v)<<56|uint64(at/8))
		n += copy(p[n:], word[at%8:])
	}
	return len(p), nil
}

func (f *largeFile) part(version, offset, size int64) string {
	p := make([]byte, size)
	_, _ = fileVersion(version).ReadAt(p, offset)
	return string(p)
}

func (f *largeFile) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	if f.ranges == nil {
		f.ranges = map[string]int{}
	}
	f.ranges[r.Header.Get("Range")]++
	f.mu.Unlock()
	version := f.version.Load()
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Surrogate-Key", "file")
	w.Header().Set("Etag", fmt.Sprintf(`"v%d"`, version))
	if f.change != nil {
		f.change(w.Header(), r)
	}
	modified := time.Date(2024, 1, 1+int(version), 0, 0, 0, 0, time.UTC)
	http.ServeContent(w, r, "file.bin", modified, io.NewSectionReader(fileVersion(version), 0, f.size))
}

func (f *largeFile) expectEachRangeOnce(t testing.TB, ranges int) {
	t.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	testenv.Equal(t, "different ranges at the origin", len(f.ranges), ranges)
	for span, requests := range f.ranges {
		testenv.Equal(t, "requests for "+span, requests, 1)
	}
}

const slice = 64 << 10

func sliced(t *testing.T, file *largeFile) ([]podtest.Replica, *origin) {
	o := newOrigin(t, file.ServeHTTP)
	return replicas(t, 2, podtest.Composite(testenv.StartRedis(t).Addr), "maxValueSize: 128Ki",
		o.spec("sliceSize: 64Ki")), o
}

func TestEachSliceIsLoadedOnceForTheTier(t *testing.T) {
	for name, change := range map[string]func(http.Header, *http.Request){
		"ETag": nil, "Last-Modified": func(h http.Header, _ *http.Request) { h.Del("Etag") },
	} {
		t.Run(name, func(t *testing.T) {
			file := &largeFile{size: 20*slice + 5, change: change}
			pods, _ := sliced(t, file)
			for _, response := range testenv.Concurrently(6, func(i int) testenv.Response { return pods[i%2].Get("/") })() {
				testenv.Equal(t, "the body is whole", response.Expect(t, 200, "").Body == file.part(0, 0, file.size), true)
			}
			pods[0].Get("/").ExpectHeader(t, "Cache-Status", "hit")
			file.expectEachRangeOnce(t, 21)
		})
	}
}

func TestRangesAreServedFromSlices(t *testing.T) {
	file := &largeFile{size: 100 * slice}
	pods, o := sliced(t, file)
	r := pods[0]
	r.Get("/", fmt.Sprintf("Range: bytes=%d-%d", 50*slice-8, 50*slice+7)).Expect(t, 206, file.part(0, 50*slice-8, 16))
	file.expectEachRangeOnce(t, 3)
	pods[1].Get("/", fmt.Sprintf("Range: bytes=0-15,%d-%[1]d", 50*slice)).Expect(t, 206, file.part(0, 0, 16))
	send(r, "HEAD", "/").ExpectHeader(t, "Content-Length", fmt.Sprint(file.size))
	r.Get("/", `If-None-Match: "v0"`).Expect(t, 304, "")
	r.Get("/", fmt.Sprintf("Range: bytes=%d-", file.size)).Expect(t, 416, "")
	r.Get("/", "Range: bytes=-0").Expect(t, 416, "")
	r.Get("/", "Range: bytes=-8", "Cache-Control: only-if-cached").Expect(t, 504, "")
	o.saw(t, 3)
	r.Get("/", "Range: bytes=-8", `If-Range: "v0"`).Expect(t, 206, file.part(0, file.size-8, 8))
	r.Get("/", "Range: bytes=-8", `If-Range: "old"`).Expect(t, 200, file.part(0, 0, file.size))
	file.expectEachRangeOnce(t, 100)
}

func TestSlicesOfTwoVersionsAreNeverMixed(t *testing.T) {
	for name, change := range map[string]func(http.Header, *http.Request){
		"ETag":                nil,
		"Last-Modified":       func(h http.Header, _ *http.Request) { h.Del("Etag") },
		"If-Range is ignored": func(_ http.Header, r *http.Request) { r.Header.Del("If-Range") },
	} {
		t.Run(name, func(t *testing.T) {
			file := &largeFile{size: 10 * slice, change: change}
			pods, _ := sliced(t, file)
			pods[0].Get("/", "Range: bytes=0-100000").Expect(t, 206, "")
			file.version.Store(1)
			got, err := io.ReadAll(open(t, pods[1], "/").Body)
			testenv.Equal(t, "the end", err, io.ErrUnexpectedEOF)
			testenv.Equal(t, "it is all old", bytes.HasPrefix([]byte(file.part(0, 0, 2*slice)), got), true)
			pods[0].Get("/", "Range: bytes=0-7").Expect(t, 206, file.part(1, 0, 8))

			file.version.Store(2) // where nothing has been sent yet, the client gets the new version
			pods[0].Get("/", "Range: bytes=-8").Expect(t, 206, file.part(2, file.size-8, 8))
			pods[1].Get("/").Expect(t, 200, file.part(2, 0, file.size))
		})
	}
}

func TestSlicesOutlastARevalidationButNoPurge(t *testing.T) {
	file := &largeFile{size: 4 * slice, change: func(h http.Header, _ *http.Request) { h.Set("Age", "3600") }}
	pods, o := sliced(t, file)
	pods[0].Get("/")
	pods[1].Get("/").Expect(t, 200, file.part(0, 0, file.size)).ExpectHeader(t, "Cache-Status", "fwd-status=304")
	o.saw(t, 5)
	for i, purge := range []string{`{"urls": ["/"]}`, `{"tags": ["file"]}`, `{"prefixes": ["/"]}`} {
		invalidate(t, pods[0], purge)
		pods[1].Get("/").Expect(t, 200, file.part(0, 0, file.size))
		o.saw(t, 9+4*i)
	}
}

func TestALargeBodyThatCannotBeSlicedStreamsThrough(t *testing.T) {
	for name, change := range map[string]func(http.Header, *http.Request){
		"a weak ETag":      func(h http.Header, _ *http.Request) { h.Set("Etag", `W/"v0"`) },
		"private":          func(h http.Header, _ *http.Request) { h.Set("Cache-Control", "private") },
		"Range is ignored": func(_ http.Header, r *http.Request) { r.Header.Del("Range") },
		"a private range": func(h http.Header, r *http.Request) {
			if r.Header.Get("Range") != "" {
				h.Set("Set-Cookie", "a=b")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			file := &largeFile{size: 30 * slice, change: change}
			pods, o := sliced(t, file)
			for _, r := range pods {
				before := o.requests.Load()
				r.Get("/").Expect(t, 200, file.part(0, 0, file.size))
				asked := o.requests.Load() - before
				testenv.Equal(t, fmt.Sprint(asked, " requests are few"), asked >= 1 && asked <= 3, true)
			}
		})
	}
}
