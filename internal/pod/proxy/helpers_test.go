package proxy_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

const fresh = "Cache-Control: max-age=3600"

// origin numbers its requests. Its handler can be changed while it runs.
type origin struct {
	*httptest.Server
	requests atomic.Int64
	handler  atomic.Pointer[http.HandlerFunc]
	last     atomic.Pointer[http.Request]
}

func newOrigin(t *testing.T, handler http.HandlerFunc) *origin {
	o := &origin{}
	o.serve(handler)
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.last.Store(r)
		w.Header().Set("Serial", fmt.Sprint(o.requests.Add(1)))
		(*o.handler.Load())(w, r)
	}))
	t.Cleanup(func() {
		o.CloseClientConnections()
		o.Close()
	})
	return o
}

func (o *origin) serve(handler http.HandlerFunc) { o.handler.Store(&handler) }

func (o *origin) spec(more ...string) string {
	return fmt.Sprintf("origin: {%s}", strings.Join(append(more, "url: '"+o.URL+"'"), ", "))
}

func (o *origin) saw(t *testing.T, requests int) {
	t.Helper()
	testenv.Equal(t, "requests at the origin", int(o.requests.Load()), requests)
}

func (o *origin) await(t *testing.T, requests int) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint(requests, " requests at the origin"), func() bool { return int(o.requests.Load()) == requests })
}

// answering replies "response N." to the Nth request.
func answering(status int, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for _, line := range headers {
			name, value, _ := strings.Cut(line, ": ")
			w.Header().Add(name, value)
		}
		w.WriteHeader(status)
		fmt.Fprintf(w, "response %s.", w.Header().Get("Serial"))
	}
}

// held makes each request wait for a value on, or the closing of, the channel.
func held(handler http.HandlerFunc) (http.HandlerFunc, chan struct{}) {
	release := make(chan struct{})
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-release:
			handler(w, r)
		case <-r.Context().Done():
		}
	}, release
}

func alone(t *testing.T, handler http.HandlerFunc, spec ...string) (podtest.Replica, *origin) {
	o := newOrigin(t, handler)
	return podtest.Start(t, append(spec, podtest.Alone, o.spec())...), o
}

func fleet(t *testing.T, o *origin) []podtest.Replica {
	spec := podtest.Composite(testenv.StartRedis(t).Addr)
	return []podtest.Replica{podtest.Start(t, spec, o.spec()), podtest.Start(t, spec, o.spec()), podtest.Start(t, spec, o.spec())}
}

// herd sends n requests over the replicas, and returns once all of them wait.
func herd(t *testing.T, n int, replicas []podtest.Replica, headers func(i int) []string) func() []testenv.Response {
	wait := testenv.Concurrently(n, func(i int) testenv.Response { return replicas[i%len(replicas)].Get("/", headers(i)...) })
	podtest.AwaitWaiters(t, n, replicas...)
	return wait
}

func anonymous(int) []string { return nil }

func send(r podtest.Replica, method, target string, headers ...string) testenv.Response {
	return testenv.Request(method, "http://"+r.Addrs.Proxy+target, "", headers...)
}
