//go:build faults

package faults

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

const (
	replicaCount = 3
	// prefix is the one that a tier named t gets.
	prefix  = "default/t"
	channel = prefix + "#channel"
)

var ctx = context.Background()

// fleet is a tier's processes, with their Redis and their origin.
type fleet struct {
	*testing.T
	*history
	scenario
	findings *findings
	replicas []*replica
	// servers hold the keys. Only a standalone one is reached through links.
	servers  []*testenv.Redis
	sentinel *testenv.Sentinel
	cluster  *testenv.Cluster
	// level is the Redis, as a manifest names it.
	level string

	origin  *httptest.Server
	trouble atomic.Pointer[trouble]
	loads   sync.Map // path -> *atomic.Int64

	lastName int
	timeline string
	// clearing is held to clear the whole tier, and by whoever needs entries to stay.
	clearing sync.Mutex

	// Each of these is odd during a fault, so that a client can tell if one overlapped its call.
	faults, cutOffs, originFaults atomic.Int64
	// These count the clients' successes. A call is one operation for each of its keys.
	operations, calls, changeCalls atomic.Int64
}

func during(phase *atomic.Int64, fault func()) {
	phase.Add(1)
	defer phase.Add(1)
	fault()
}

// watch returns a function that reports whether a fault has been under way since.
func watch(phase *atomic.Int64) func() bool {
	before := phase.Load()
	return func() bool { return before%2 == 1 || phase.Load() != before }
}

// startFleet runs the replicas of a scenario at a version, and returns when they have found each other.
func startFleet(t *testing.T, s scenario, version testenv.Version) *fleet {
	began := time.Now()
	f := &fleet{T: t, scenario: s, findings: newFindings()}
	f.history = newHistory(func() time.Duration { return time.Since(began) })
	f.origin = httptest.NewServer(http.HandlerFunc(f.serveOrigin))
	t.Cleanup(f.origin.Close)
	f.startRedis()
	versions := slices.Repeat([]testenv.Version{version}, replicaCount)
	if releases := testenv.Releases(t); s.oldest {
		versions[0] = releases[0]
	} else if s.mixed {
		versions[0] = releases[len(releases)-1]
	}
	for i, version := range versions {
		r := &replica{name: fmt.Sprintf("replica %d (%s)", i, version.Name), link: testenv.NewLink(t, f.servers[0].Addr)}
		switch {
		case s.library:
			p := f.startProgram(version, r.link.Addr)
			r.cache, r.process = p, p.Process
		case s.native:
			p := f.startNativePod(version, r.link.Addr)
			r.cache, r.process = p, p.Process
		default:
			p := f.startPod(version, r.link.Addr)
			r.cache, r.process = p, p.Process
		}
		f.replicas = append(f.replicas, r)
	}
	f.awaitRecovery()
	return f
}

func (f *fleet) startRedis() {
	switch f.redis {
	case sentinel:
		f.sentinel = testenv.StartSentinelWithLinks(f)
		f.servers = f.sentinel.Servers[:]
		f.level = fmt.Sprintf("{external: {mode: Sentinel, masterName: %s, addresses: ['%s']}}",
			testenv.MasterName, f.sentinel.Addr)
	case cluster:
		f.startCluster()
	case channelSized:
		f.servers = []*testenv.Redis{testenv.StartRedis(f, "--maxmemory", "32mb", "--maxmemory-policy", "allkeys-lru")}
		f.level = "{}"
	case standalone:
		f.servers, f.level = []*testenv.Redis{testenv.StartRedis(f)}, "{}"
	}
}

func (f *fleet) report(kind breach, format string, args ...any) {
	f.findings.add(kind, fmt.Sprintf("at %s, ", f.now().Round(time.Millisecond))+fmt.Sprintf(format, args...))
}

// others returns the replicas but one.
func (f *fleet) others(but *replica) []*replica {
	return slices.DeleteFunc(slices.Clone(f.replicas), func(r *replica) bool { return r == but })
}

// unused returns a name that nothing has had, and that starts with stem.
func (f *fleet) unused(stem string) string {
	f.lastName++
	return fmt.Sprintf("%s-%d-", stem, f.lastName)
}

// awaitRecovery touches nothing: every replica must get there by itself.
func (f *fleet) awaitRecovery() {
	f.Helper()
	mended := time.Now()
	for _, r := range f.replicas {
		testenv.Eventually(f, r.name+" to recover", func() bool {
			wrote := r.set([]string{"probe"}, []string{"x"}) == nil
			_, _ = r.get([]string{"absent"}) // a release closes its breaker only for a caller
			return wrote && r.recovered(mended)
		})
	}
}

// herd asks every replica for a new page, ten times at once.
func (f *fleet) herd(when string, mostLoads int64) {
	f.Helper()
	f.clearing.Lock()
	defer f.clearing.Unlock()
	path := f.unused(coldPrefix)
	for _, err := range testenv.Concurrently(10*replicaCount, func(i int) error {
		r := f.replicas[i%replicaCount]
		return f.on(r).read([]string{path}, r.load)
	})() {
		testenv.OK(f, err)
	}
	if loads := f.loadsOf(path).Load(); loads > mostLoads {
		f.report(extraLoads, "%s: %d, and not at most %d", when, loads, mostLoads)
	}
}

// readEverywhere has every replica read the keys.
func (f *fleet) readEverywhere(keys []string) {
	f.Helper()
	for _, r := range f.replicas {
		f.inBatches(keys, func(batch []string) error { return f.on(r).read(batch, r.get) })
	}
}

// inBatches makes its calls at once, so that they share their round trips to Redis.
func (f *fleet) inBatches(keys []string, call func(batch []string) error) {
	f.Helper()
	batches := slices.Collect(slices.Chunk(keys, 50))
	testenv.OK(f, cmp.Or(testenv.Concurrently(len(batches), func(i int) error { return call(batches[i]) })()...))
}
