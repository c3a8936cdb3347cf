package proxy_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func flush(w http.ResponseWriter) { _ = http.NewResponseController(w).Flush() }

const cut = "cut"

// trickling answers the first request with "response 1." and then what comes through the channel, until that
// is closed or brings cut. It answers later ones at once.
func trickling(headers ...string) (http.HandlerFunc, chan<- string) {
	parts := make(chan string)
	return func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Get("Serial") != "1" {
			answering(200, fresh)(w, r)
			return
		}
		answering(200, headers...)(w, r)
		for {
			flush(w)
			select {
			case part, more := <-parts:
				if !more {
					return
				} else if part == cut {
					panic(http.ErrAbortHandler)
				}
				_, _ = io.WriteString(w, part)
			case <-r.Context().Done():
				return
			}
		}
	}, parts
}

func TestAMissStreamsToItsWaitersAndIsStoredAtTheEnd(t *testing.T) {
	for _, framing := range []string{"Content-Length: 19", "Note: chunked"} {
		inEachTier(t, func(t *testing.T, start func(...string) (a, b podtest.Replica)) {
			handler, parts := trickling(fresh, framing)
			o := newOrigin(t, handler)
			r, _ := start(o.spec())
			first := open(t, r, "/")
			expectNext(t, first.Body, "response 1.")
			parts <- " one"
			expectNext(t, first.Body, " one")
			late := open(t, r, "/")
			expectNext(t, late.Body, "response 1. one")
			testenv.Contains(t, first.Header.Get("Cache-Status")+late.Header.Get("Cache-Status"), "stored", "collapsed")
			send(r, "HEAD", "/").Expect(t, 200, "")
			if framing != "Note: chunked" {
				r.Get("/", "Range: bytes=9-13").Expect(t, 206, "1. on")
			}
			testenv.OK(t, first.Body.Close()) // the one who asked need not stay
			parts <- " two"
			close(parts)
			expectRest(t, late.Body, " two")
			r.Get("/").Expect(t, 200, "response 1. one two").ExpectHeader(t, "Cache-Status", "hit")
			o.saw(t, 1)
		})
	}
}

func TestAnotherPodWaitsForAStreamedBody(t *testing.T) {
	handler, parts := trickling(fresh)
	o := newOrigin(t, handler)
	pods := fleet(t, o)
	first := open(t, pods[0], "/")
	wait := herd(t, 10, pods[1:], anonymous)
	testenv.Eventually(t, "waits for the lease", func() bool { return leaseWaits(pods) == 2 })
	parts <- " one"
	close(parts)
	expectRest(t, first.Body, "response 1. one")
	for _, response := range wait() {
		response.Expect(t, 200, "response 1. one")
	}
	o.saw(t, 1)
}

func TestAStreamedBodyWhosePodHasGoneIsLoadedAgain(t *testing.T) {
	handler, _ := trickling(fresh)
	o, server := newOrigin(t, handler), testenv.StartRedis(t)
	link := testenv.NewLink(t, server.Addr)
	lost := podtest.Start(t, podtest.Composite(link.Addr), "herd: {leaseTTL: 500ms}", o.spec())
	other := podtest.Start(t, podtest.Composite(server.Addr), "herd: {leaseTTL: 500ms}", o.spec())
	first := open(t, lost, "/")
	link.Silence()
	other.Get("/").Expect(t, 200, "response 2.")
	other.Get("/").Expect(t, 200, "response 2.")
	link.Resume()
	testenv.OK(t, first.Body.Close())
	o.CloseClientConnections()
}

func TestABodyThatKeepsMovingOutlastsEveryTimeout(t *testing.T) {
	t.Parallel()
	inEachTier(t, func(t *testing.T, start func(...string) (a, b podtest.Replica)) {
		t.Parallel()
		handler, parts := trickling(fresh)
		o := newOrigin(t, handler)
		r, _ := start("herd: {loadTimeout: 2s, leaseTTL: 1s}", o.spec("timeout: 2s"))
		response := open(t, r, "/")
		for range 30 {
			parts <- "."
			time.Sleep(100 * time.Millisecond) // time itself is what is tested
		}
		close(parts)
		expectRest(t, response.Body, "response 1."+strings.Repeat(".", 30))
		r.Get("/").Expect(t, 200, "response 1...").ExpectHeader(t, "Cache-Status", "hit")
	})
}

func TestAfterAPurgeAStreamedBodyIsNeitherJoinedNorStored(t *testing.T) {
	for _, purge := range []string{`"urls": ["/a/b"]`, `"tags": ["k"]`, `"prefixes": ["/a/"]`, `"all": true`} {
		for _, asksMeanwhile := range []bool{true, false} {
			inEachTier(t, func(t *testing.T, start func(...string) (a, b podtest.Replica)) {
				handler, parts := trickling(fresh, "Surrogate-Key: k")
				r, other := start(newOrigin(t, handler).spec())
				first := open(t, r, "/a/b")
				invalidate(t, other, "{"+purge+"}")
				if asksMeanwhile {
					r.Get("/a/b").Expect(t, 200, "response 2.")
				}
				close(parts)
				expectRest(t, first.Body, "response 1.")
				r.Get("/a/b").Expect(t, 200, "response 2.")
			})
		}
	}
}

func TestAStreamedBodyThatIsCutIsAnErrorToAllAndNotStored(t *testing.T) {
	for _, framing := range []string{"Content-Length: 100", "Note: chunked"} {
		inEachTier(t, func(t *testing.T, start func(...string) (a, b podtest.Replica)) {
			handler, parts := trickling(fresh, framing)
			r, _ := start(newOrigin(t, handler).spec())
			first, late, old := open(t, r, "/"), open(t, r, "/"), testenv.Dial(t, r.Addrs.Proxy)
			_, _ = io.WriteString(old, "GET / HTTP/1.0\r\n\r\n")
			expectNext(t, old, "HTTP/1.0 200")
			parts <- cut
			for _, response := range []opened{first, late} {
				_, err := io.ReadAll(response.Body)
				testenv.Equal(t, "the end", err, io.ErrUnexpectedEOF)
			}
			_, err := io.ReadAll(old)
			testenv.Equal(t, "HTTP/1.0 is reset", errors.Is(err, syscall.ECONNRESET), true)
			r.Get("/").Expect(t, 200, "response 2.")
		})
	}
}

func TestAStreamedBodyIsOnlyForThoseWhoMayHaveIt(t *testing.T) {
	for header, other := range map[string]string{
		"Vary: Lang": "Lang: de", "Note: anonymous": "Cookie: a=b", "Cache-Control: no-cache": "Accept: */*",
	} {
		inEachTier(t, func(t *testing.T, start func(...string) (a, b podtest.Replica)) {
			handler, parts := trickling(header, fresh, `ETag: "v1"`)
			r, _ := start(newOrigin(t, handler).spec())
			first := open(t, r, "/")
			r.Get("/", other).Expect(t, 200, "response 2.")
			close(parts)
			expectRest(t, first.Body, "response 1.")
		})
	}
}

func TestAStalePageStandsInForASlowBodyThatIsCut(t *testing.T) {
	r, o := alone(t, expired(", stale-if-error=600"))
	r.Get("/")
	o.serve(func(w http.ResponseWriter, r *http.Request) {
		answering(200, fresh)(w, r)
		flush(w)
		time.Sleep(300 * time.Millisecond) // long enough for a body to be streamed
		panic(http.ErrAbortHandler)
	})
	r.Get("/").Expect(t, 200, "response 1.").ExpectHeader(t, "Cache-Status", "stale")
}

func TestASlowReaderHoldsUpNobodyWhenASharedBodyOutgrowsTheCache(t *testing.T) {
	var text strings.Builder
	for i := 0; text.Len() < 24<<20; i++ {
		fmt.Fprintln(&text, i)
	}
	proceed := make(chan struct{})
	r, o := alone(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		flush(w)
		<-proceed
		_, _ = io.WriteString(w, text.String())
	}, "maxValueSize: 64Ki")
	slow, fast := open(t, r, "/"), open(t, r, "/")
	o.saw(t, 1)
	close(proceed)
	expectRest(t, fast.Body, text.String())
	expectRest(t, slow.Body, text.String())
	r.Get("/").Expect(t, 200, text.String()).ExpectHeader(t, "Cache-Status", "bypass")
}

func TestPassThroughStreams(t *testing.T) {
	handler, parts := trickling(fresh)
	r := podtest.Start(t, "type: PassThrough", newOrigin(t, handler).spec())
	response := open(t, r, "/")
	expectNext(t, response.Body, "response 1.")
	close(parts)
	expectRest(t, response.Body, "")
	r.Get("/").Expect(t, 200, "response 2.")
}
