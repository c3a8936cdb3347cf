//go:build compat

package compat

import (
	"compress/gzip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

// pod is a replica, with the calls that these tests make of one.
type pod struct {
	*testenv.Replica
	t *testing.T
}

func startPod(t *testing.T, version testenv.Version, server *testenv.Redis, spec ...string) pod {
	t.Helper()
	return pod{version.StartReplica(t, testenv.Tier("t", spec...), server.Addr), t}
}

func (p pod) api(method, path, body string, headers ...string) testenv.Response {
	return testenv.Request(method, "http://"+p.API+"/v1/"+path, body, append(headers, testenv.Bearer)...)
}

// put takes a key with its query.
func (p pod) put(key, value string, headers ...string) {
	p.t.Helper()
	p.api(http.MethodPut, "keys/"+key, value, headers...).Expect(p.t, http.StatusNoContent, "")
}

func (p pod) invalidate(body string) {
	p.t.Helper()
	p.api(http.MethodPost, "invalidate", body).Expect(p.t, http.StatusNoContent, "")
}

func (p pod) get(key string) testenv.Response { return p.api(http.MethodGet, "keys/"+key, "") }

func (p pod) expect(key, value string) testenv.Response {
	p.t.Helper()
	r := p.get(key).Expect(p.t, http.StatusOK, "")
	if r.Body != value {
		p.t.Fatalf("%s: got %.50q, want %.50q", key, r.Body, value)
	}
	return r
}

func (p pod) expectMiss(key string) {
	p.t.Helper()
	p.get(key).Expect(p.t, http.StatusNotFound, "")
}

func (p pod) page(path string, headers ...string) testenv.Response {
	return testenv.Request(http.MethodGet, "http://"+p.Proxy+path, "", headers...)
}

func (p pod) metrics() string {
	return testenv.Request(http.MethodGet, "http://"+p.Metrics+"/metrics", "").Body
}

// origin numbers its answers, so that two are equal only if they come from one load. Each has its path as a tag.
type origin struct {
	url   string
	loads atomic.Int64
	// gate, while set, holds answers back until it is closed.
	gate atomic.Pointer[chan struct{}]
}

func startOrigin(t *testing.T) *origin {
	o := &origin{}
	server := httptest.NewServer(o)
	t.Cleanup(server.Close)
	o.url = server.URL
	return o
}

func (o *origin) spec() string { return "ttl: 1h, origin: {url: '" + o.url + "'}" }

// hold makes loads wait until the function that it returns is called.
func (o *origin) hold() (release func()) {
	gate := make(chan struct{})
	o.gate.Store(&gate)
	return func() { close(gate) }
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := fmt.Sprint("load ", o.loads.Add(1))
	if gate := o.gate.Load(); gate != nil {
		select {
		case <-*gate:
		case <-time.After(testenv.Patience):
		}
	}
	header := w.Header()
	header.Set("Surrogate-Key", r.URL.Path)
	header["X-Twice"] = []string{"a", "b"}
	switch r.URL.Path {
	case "/missing":
		w.WriteHeader(http.StatusNotFound)
	case "/moved":
		header.Set("Location", "/elsewhere")
		w.WriteHeader(http.StatusMovedPermanently)
	case "/large":
		body = strings.Repeat(body, 100_000)
	case "/varied":
		header.Set("Vary", "Accept-Language")
		body += r.Header.Get("Accept-Language")
	case "/public":
		header.Set("Cache-Control", "public, max-age=600, stale-while-revalidate=60, stale-if-error=60")
		header.Set("ETag", `"v1"`)
	case "/private":
		header.Set("Cache-Control", "private")
	case "/gzip":
		header.Set("Content-Encoding", "gzip")
		compressed := gzip.NewWriter(w)
		fmt.Fprint(compressed, body)
		_ = compressed.Close()
		return
	}
	fmt.Fprint(w, body)
}
