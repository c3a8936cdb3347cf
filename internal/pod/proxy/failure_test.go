package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// failOverSixReplicas has a herd wait on all of them, and lets the origin answer each load only then.
func failOverSixReplicas(
	t *testing.T, failure http.HandlerFunc, headers func(int) []string,
) ([]testenv.Response, *origin) {
	handler, release := held(failure)
	o := newOrigin(t, handler)
	pods := replicas(t, 6, podtest.Composite(testenv.StartRedis(t).Addr), o.spec())
	wait := herd(t, 24, pods, headers)
	testenv.Eventually(t, "waits for the lease", func() bool { return leaseWaits(pods) == 5 })
	release <- struct{}{}
	testenv.Eventually(t, "the second load", func() bool { return o.requests.Load() >= 2 })
	testenv.Eventually(t, "the first pod to load or wait again", func() bool {
		var loads int
		for _, r := range pods {
			loads = max(loads, int(r.Cache.Stats().Loads))
		}
		return loads == 2 || leaseWaits(pods) >= 6
	})
	close(release)
	return wait(), o
}

func TestAFailingOriginSeesTwoLoadsFromSixReplicas(t *testing.T) {
	for name, c := range map[string]struct {
		failure      http.HandlerFunc
		status       int
		body, header string
	}{
		"an error page": {answering(503, "Retry-After: 7"), 503, "response ", "7"},
		"a large one": {func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "the origin answered 500"+strings.Repeat(".", 100<<10), http.StatusInternalServerError)
		}, 500, "the origin answered 500", ""},
		"no answer": {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, 502, "without an answer", ""},
	} {
		t.Run(name, func(t *testing.T) {
			responses, o := failOverSixReplicas(t, c.failure, anonymous)
			for _, response := range responses {
				response.Expect(t, c.status, c.body).ExpectHeader(t, "Retry-After", c.header)
				testenv.Equal(t, "the origin is named", strings.Contains(response.Body, "127.0.0.1"), false)
			}
			o.saw(t, 2)
		})
	}
}

func TestAFailureThatIsOneUsersGoesToNoOtherReplica(t *testing.T) {
	for _, header := range []string{"Cache-Control: private", "Set-Cookie: a=b", "Vary: Lang"} {
		responses, _ := failOverSixReplicas(t, func(w http.ResponseWriter, r *http.Request) {
			answering(503, header)(w, r)
			fmt.Fprintf(w, "<%s>", r.Header.Get("Lang"))
		}, func(i int) []string { return []string{fmt.Sprint("Lang: l", i)} })
		for i, response := range responses {
			response.Expect(t, 503, fmt.Sprintf("<l%d>", i))
		}
	}
}

func TestAPostDoesNotWaitForARedisThatIsKnownToBeFrozen(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	r := podtest.Start(t, podtest.Composite(server.Addr), newOrigin(t, answering(200, fresh)).spec())
	r.Get("/")
	admin := server.Client(t)
	pages := func() int { return len(admin.Keys(t.Context(), "*:\xffp*/").Val()) }
	testenv.Equal(t, "pages", pages(), 1)
	server.Signal(syscall.SIGSTOP)
	defer server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "Redis to be given up", func() bool {
		testenv.Concurrently(4, func(i int) testenv.Response { return send(r, "POST", fmt.Sprint("/", i)) })()
		stats := r.Cache.Stats()
		return stats.Levels[1].Bypassed && !stats.Channel.Connected
	})
	// If each waited for Redis, as it did for 4 seconds, these would outlast the test's patience.
	posts := 0
	testenv.Eventually(t, "200 POSTs", func() bool {
		for range 20 {
			send(r, "POST", "/").Expect(t, 200, "response").ExpectHeader(t, "Cache-Status", "invalidation-failed")
			posts++
		}
		return posts == 200
	})
	server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "the page to be invalidated after all", func() bool { return pages() == 0 })
}
