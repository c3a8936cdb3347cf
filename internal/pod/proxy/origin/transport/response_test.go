package transport

import (
	"bufio"
	"net/http"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http/httpguts"
)

// Where both accept a head, they differ only in the ways that readHead is there for.
func FuzzHead(f *testing.F) {
	for _, head := range []string{
		"HTTP/1.1 200 OK\r\nA: b\r\n c\r\na:\td \r\nContent-Length: 1\r\nContent-Length: 1\r\n\r\n",
		"HTTP/1.0 404\nConnection: keep-alive\n\n", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\n\r\n",
		"HTTP/1.1 304 \r\nContent-Length: 5\r\n\r\n", "HTTP/1.1 200 OK\r\nSet-Cookie : a\r\n\r\n", "HTTP/1.1 099 Odd\r\n\r\n",
	} {
		f.Add(head)
	}
	f.Fuzz(func(t *testing.T, text string) {
		request := &http.Request{Method: http.MethodGet}
		ours, err := readHead(bufio.NewReader(strings.NewReader(text)), request.Method)
		if err != nil {
			return
		}
		for name, values := range ours.Header.All() {
			if !httpguts.ValidHeaderFieldName(name) || name != http.CanonicalHeaderKey(name) ||
				!httpguts.ValidHeaderFieldValue(strings.Join(values, "")) {
				t.Fatalf("%q has %q: %q", text, name, values)
			}
		}
		theirs, err := http.ReadResponse(bufio.NewReader(strings.NewReader(text)), request) //nolint:bodyclose // a string
		if err != nil || !theirs.ProtoAtLeast(1, 1) {
			return
		}
		for name := range theirs.Header {
			if strings.Contains(name, " ") {
				return
			}
		}
		if ours.StatusCode != theirs.StatusCode || ours.ContentLength != theirs.ContentLength ||
			theirs.Close && !ours.closes {
			t.Fatalf("%q is %+v, and to net/http %+v", text, ours, theirs)
		}
		same := func(a, b string) bool { return a == strings.Trim(b, " \t") }
		for name, values := range theirs.Header {
			if name != "Cache-Control" && name != "Content-Length" &&
				!slices.EqualFunc(ours.Header.Values(name), values, same) {
				t.Fatalf("in %q, %s is %q, and to net/http %q", text, name, ours.Header.Values(name), values)
			}
		}
	})
}
