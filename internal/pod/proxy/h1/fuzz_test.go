package h1

import (
	"bufio"
	"bytes"
	"net/http"
	"reflect"
	"slices"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/test/pagetest"
)

// Whatever the lane takes for a simple request, net/http must read as the very same one.
func FuzzTheLaneAgreesWithNetHTTP(f *testing.F) {
	f.Add([]byte("GET /a/b?c=%20 HTTP/1.1\r\nHost: x\r\naccept: */*\r\nCookie: a\r\nConnection: keep-alive\r\n\r\nGET"))
	f.Add([]byte("GET / HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\na"))
	f.Add([]byte("GET //%7e/../a#b HTTP/1.1\r\nrange: bytes=1-\r\nhost: x\r\nA: 1\r\nB:\r\na: 2\r\n\r\n"))
	f.Add([]byte("GET /%zz HTTP/1.1\r\nHost: x\r\n\r\n"))
	resource := pagetest.Store(f, nil).Resource(page.Site{}, "")
	f.Fuzz(func(t *testing.T, data []byte) {
		var simple request
		size := simple.scan(data)
		if size == 0 {
			return
		}
		in := bufio.NewReaderSize(bytes.NewReader(data), len(data))
		ours, valid := simple.forHandler("")
		r, err := http.ReadRequest(in)
		if err != nil && !valid && !simple.plain {
			return
		}
		if err != nil || !valid || in.Buffered() != len(data)-size {
			t.Fatalf("the lane reads %+v, and net/http %+v, %v", ours, r, err)
		}
		header := http.Header{}
		ours.Header.CopyTo(header)
		if ours.Target != r.RequestURI || ours.Host != r.Host || !reflect.DeepEqual(header, r.Header) ||
			!simple.plain && !reflect.DeepEqual(ours.URL, r.URL) {
			t.Fatalf("the lane reads %+v with %v, and net/http %+v", ours, header, r)
		}
		if !isSimple(r) && size < bufferSize*3/4 || !slices.Equal(simple.values("Host"), []string{r.Host}) {
			t.Fatalf("net/http reads %+v", r)
		}
		if !simple.plain {
			return
		}
		target, _ := page.Target(r.URL)
		if len(simple.target) < page.MaxTargetSize && target != simple.target ||
			resource.BypassReason(&ours.Request, "") != "" || (rfc9111.Needs(ours.Header) != 0) != simple.hasCookie {
			t.Fatalf("net/http reads %+v", r)
		}
		for name, values := range r.Header {
			if !slices.Equal(values, simple.values(name)) {
				t.Fatalf("%s: %q and %q", name, values, simple.values(name))
			}
		}
	})
}
