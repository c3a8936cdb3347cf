//go:build compat

package compat

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

// pair is two pods of one tier, at different versions. One acts, and the other must follow.
type pair struct {
	*testing.T
	actor, follower pod
	server          *testenv.Redis
	// link is the follower's. It is slow, so that a write that did not wait for the follower shows.
	link   *testenv.Link
	origin *origin
	// shared is set if the tier has a Redis level.
	shared bool
}

const followerLag = 20 * time.Millisecond

func TestOldAndNewPodsAreCoherent(t *testing.T) {
	inBothDirections(t, func(t *testing.T, acting, following testenv.Version) {
		for _, name := range []string{"Composite", "Memory", "Cluster"} {
			t.Run(name, func(t *testing.T) {
				p := pair{server: testenv.StartRedis(t), origin: startOrigin(t), shared: name != "Memory"}
				stack := "type: Composite, levels: [{memory: {}}, {redis: {}}]"
				switch name {
				case "Memory":
					stack = "type: Memory"
				case "Cluster":
					cluster := testenv.StartCluster(t)
					p.server, stack = cluster.Servers[0], overCluster(cluster)
				}
				p.link = testenv.NewLink(t, p.server.Addr)
				manifest := testenv.Tier("t", stack, p.origin.spec(), "herd: {leaseTTL: 1m}")
				actor := acting.StartReplica(t, manifest, p.server.Addr)
				follower := following.StartReplica(t, manifest, p.link.Addr)
				p.link.Delay(followerLag)
				for _, replica := range []*testenv.Replica{actor, follower} {
					testenv.Eventually(t, "the pods to meet", func() bool {
						return strings.Contains(pod{replica, t}.metrics(), `channel_members{tier="t"} 2`)
					})
				}
				for _, check := range []struct {
					name string
					run  func(pair)
				}{
					{"writes", pair.writes}, {"invalidations", pair.invalidations}, {"pages", pair.pages},
					{"leases", pair.leases}, {"a herd", pair.herd}, {"a load and a purge", pair.loadAndPurge},
					{"bare PUBLISH", pair.barePublish}, {"messages are understood", pair.understanding},
				} {
					t.Run(check.name, func(t *testing.T) {
						p.T, p.actor, p.follower = t, pod{actor, t}, pod{follower, t}
						check.run(p)
					})
				}
			})
		}
	})
}

// store leaves a key in the memory of both.
func (p pair) store(key, query string) {
	p.Helper()
	p.actor.put(key+query, "old")
	p.follower.expect(key, "old")
	p.actor.expect(key, "old")
}

func (p pair) writes() {
	p.store("written", "")
	for _, value := range []string{"new", strings.Repeat("v", 250<<10), "newest"} {
		p.actor.put("written", value, "Content-Type: text/x-test")
		p.follower.expect("written", value).ExpectHeader(p, "Content-Type", "text/x-test")
	}
	// The channel does not carry this one, so without a Redis level it is only dropped.
	huge := strings.Repeat("v", 300<<10)
	p.actor.put("written", huge)
	if p.shared {
		p.follower.expect("written", huge)
	} else {
		p.follower.expectMiss("written")
	}
}

func (p pair) invalidations() {
	for _, body := range []string{`{"keys": ["other", "k"]}`, `{"tags": ["tag"]}`, `{"all": true}`} {
		p.store("k", "?tag=tag")
		p.actor.invalidate(body)
		p.follower.expectMiss("k")
		p.actor.expectMiss("k")
	}
}

func (p pair) pages() {
	for _, body := range []string{`{"urls": ["/varied"]}`, `{"tags": ["/varied"]}`, `{"all": true}`} {
		old := map[string]string{}
		for _, language := range []string{"Accept-Language: en", "Accept-Language: de"} {
			p.follower.page("/varied", language)
			old[language] = p.follower.page("/varied", language).ExpectHeader(p, "Cache-Status", "hit").Body
		}
		p.actor.invalidate(body)
		for language, old := range old {
			now := p.follower.page("/varied", language).Expect(p, http.StatusOK, "load")
			testenv.Equal(p, "the old page is served after "+body, now.Body == old, false)
		}
	}
}

func (p pair) lease(key string) (header string) {
	p.Helper()
	r := p.actor.api(http.MethodGet, "keys/"+key+"?lease=true", "").Expect(p, http.StatusNotFound, "")
	return "Cache-Lease: " + r.Header.Get("Cache-Lease")
}

// waitOn starts calls on the follower, and returns once they wait there.
func (p pair) waitOn(count int, call func(int) testenv.Response) func() []testenv.Response {
	p.Helper()
	responses := testenv.Concurrently(count, call)
	testenv.Eventually(p, "the follower's callers to wait", func() bool {
		return strings.Contains(p.follower.metrics(), fmt.Sprintf("cachetier_waiters{tier=\"t\"} %d\n", count))
	})
	return responses
}

func (p pair) leases() {
	lease := p.lease("awaited")
	waiter := p.waitOn(1, func(int) testenv.Response {
		return p.follower.api(http.MethodGet, "keys/awaited?lease=true", "")
	})
	p.actor.put("awaited", "computed", lease)
	waiter()[0].Expect(p, http.StatusOK, "computed")

	lease = p.lease("handed-over")
	p.follower.api(http.MethodPost, "leases/handed-over", "", lease).Expect(p, http.StatusNoContent, "")
	p.follower.put("handed-over", "computed", lease)
	p.actor.expect("handed-over", "computed")

	lease = p.lease("revoked")
	p.follower.invalidate(`{"keys": ["revoked"]}`)
	p.actor.api(http.MethodPut, "keys/revoked", "late", lease).Expect(p, http.StatusConflict, "")
	p.follower.expectMiss("revoked")
}

// startLoad returns once the actor's load of a path has reached the origin, where it is held.
func (p pair) startLoad(path string) (finish func() testenv.Response) {
	release, before := p.origin.hold(), p.origin.loads.Load()
	response := testenv.Concurrently(1, func(int) testenv.Response { return p.actor.page(path) })
	testenv.Eventually(p, "the actor's load", func() bool { return p.origin.loads.Load() > before })
	return func() testenv.Response {
		release()
		return response()[0].Expect(p, http.StatusOK, "load")
	}
}

func (p pair) herd() {
	before := p.origin.loads.Load()
	finish := p.startLoad("/herd")
	herd := p.waitOn(20, func(int) testenv.Response { return p.follower.page("/herd") })
	finish()
	for _, response := range herd() {
		response.Expect(p, http.StatusOK, "load")
	}
	// Without a Redis level, each pod loads pages for itself.
	testenv.Equal(p, "loads", p.origin.loads.Load()-before, map[bool]int64{true: 1, false: 2}[p.shared])
}

func (p pair) loadAndPurge() {
	for path, body := range map[string]string{"/a": `{"urls": ["/a"]}`, "/b": `{"tags": ["/b"]}`, "/c": `{"all": true}`} {
		finish := p.startLoad(path)
		p.follower.invalidate(body)
		old := finish().Body
		for _, reader := range []pod{p.actor, p.follower} {
			now := reader.page(path).Expect(p, http.StatusOK, "load")
			testenv.Equal(p, "a load from before "+body+" is served", now.Body == old, false)
		}
	}
}

func (p pair) barePublish() {
	p.store("bare", "")
	testenv.OK(p, p.server.Client(p).Publish(p.Context(), "default/t#channel", "bare").Err())
	for _, reader := range []pod{p.actor, p.follower} {
		testenv.Eventually(p, "the key to go", func() bool { return reader.get("bare").Status == http.StatusNotFound })
	}
}

// A pod clears its memory at a message that it cannot read, and a writer waits out the membership of a pod whose
// answer it cannot read. Both would pass the checks above, and make an upgrade slow.
func (p pair) understanding() {
	p.follower.page("/bystander")
	const writes = 20
	began := time.Now()
	for range writes {
		p.actor.put("busy?tag=busy", "v")
		p.actor.invalidate(`{"tags": ["busy"]}`)
	}
	// Each would take over a second.
	testenv.Equal(p, "writes wait out a membership", time.Since(began) > writes*time.Second, false)
	p.follower.page("/bystander").ExpectHeader(p, "Cache-Status", "detail=memory")
	for _, each := range []pod{p.actor, p.follower} {
		testenv.Contains(p, each.metrics(), "cachetier_background_errors_total{tier=\"t\"} 0\n")
	}
}
