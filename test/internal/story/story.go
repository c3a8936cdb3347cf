// Package story is what the demos and the end-to-end test show: a herd reaches the origin once,
// and a purge on one replica reaches all.
package story

import (
	"fmt"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

const (
	herdSize    = 1000
	originDelay = 500 * time.Millisecond
)

// Origin is a slow service that counts its requests.
type Origin struct {
	Addr     string
	requests atomic.Int64
	version  atomic.Int64
}

// StartOrigin serves at addr until t ends.
func StartOrigin(t testenv.T, addr string) *Origin {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	o := &Origin{Addr: listener.Addr().String()}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		body := o.body(r.URL.Path)
		time.Sleep(originDelay)
		w.Header().Set("Content-Type", "text/plain")
		fmt.Fprint(w, body)
	})}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return o
}

func (o *Origin) body(path string) string {
	return fmt.Sprintf("%s, version %d", path, o.version.Load()+1)
}

// Tell runs the story against the proxy ports of a tier's replicas, and fails t where it goes otherwise.
func (o *Origin) Tell(t testenv.T, replicas []string, token string) {
	t.Helper()
	const path = "/products/7"
	herd := func(what string, wantLoads int64) {
		t.Helper()
		before, began := o.requests.Load(), time.Now()
		var right atomic.Int64
		var callers sync.WaitGroup
		for i := range herdSize {
			callers.Go(func() {
				r := testenv.Request(http.MethodGet, "http://"+replicas[i%len(replicas)]+path, "")
				if r.Status == http.StatusOK && r.Body == o.body(path) {
					right.Add(1)
				}
			})
		}
		callers.Wait()
		loads := o.requests.Load() - before
		t.Logf("%-12s %d concurrent requests over %d replicas: %d got %q, %d reached the origin, in %s",
			what, herdSize, len(replicas), right.Load(), o.body(path), loads, time.Since(began).Round(time.Millisecond))
		if right.Load() != herdSize || loads != wantLoads {
			t.Fatalf("want %d right answers and %d at the origin", herdSize, wantLoads)
		}
	}
	herd("cold:", 1)
	herd("warm:", 0)
	o.version.Add(1)
	purge := testenv.Request("PURGE", "http://"+replicas[0]+path, "", "Authorization: Bearer "+token)
	t.Logf("%-12s the origin has changed; PURGE %s on one replica: %d", "purge:", path, purge.Status)
	herd("after purge:", 1)
	t.Logf("%-12s %d requests, and the origin counted %d", "in all:", 3*herdSize, o.requests.Load())
}
