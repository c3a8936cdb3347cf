//go:build faults

package faults

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

const replicaCount = 3

// fleet is a tier's processes, with their Redis and their origin.
type fleet struct {
	*testing.T
	history
	scenario
	replicas []*replica
	// servers hold the keys. Only a standalone one is reached through links.
	servers  []*testenv.Redis
	sentinel *testenv.Sentinel
	cluster  *testenv.Cluster

	// trouble, while set, answers in the origin's place unless it returns true.
	trouble   atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
	loads     sync.Map // path -> *atomic.Int64
	coldPages int
	timeline  string
	// clearing is held to clear the whole tier, which would make a herd load again.
	clearing sync.Mutex

	// Each of these is odd during a fault, so that a client can tell if one overlapped its call.
	faults, originFaults atomic.Int64
	operations           atomic.Int64
}

type replica struct {
	*testenv.Replica
	link   *testenv.Link
	resp   *redis.Client
	faults atomic.Int64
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

func startFleet(t *testing.T, s scenario) *fleet {
	f := &fleet{T: t, scenario: s}
	f.began = time.Now()
	origin := httptest.NewServer(http.HandlerFunc(f.serveOrigin))
	t.Cleanup(origin.Close)
	level := "{}"
	switch s.redis {
	case "Sentinel":
		f.sentinel = testenv.StartSentinel(t)
		f.servers = f.sentinel.Servers[:]
		level = fmt.Sprintf("{external: {mode: Sentinel, masterName: %s, addresses: ['%s']}}", testenv.MasterName, f.sentinel.Addr)
	case "Cluster":
		f.cluster = testenv.StartCluster(t)
		f.servers = f.cluster.Servers
		level = fmt.Sprintf("{external: {mode: Cluster, addresses: ['%s']}}", strings.Join(f.cluster.Addrs(), "', '"))
	default:
		f.servers = []*testenv.Redis{testenv.StartRedis(t)}
	}
	stack := "type: Composite, levels: [{memory: {}}, {redis: " + level + "}]"
	if s.memoryOnly {
		stack = "type: Memory"
	}
	manifest := testenv.Tier("t", stack, "ttl: 1h", "herd: {leaseTTL: 2s}", "origin: {url: '"+origin.URL+"', timeout: 3s}",
		fmt.Sprintf("invalidation: {mode: %s, maxStaleness: %s}", s.mode, s.maxStaleness))
	for range replicaCount {
		r := &replica{link: testenv.NewLink(t, f.servers[0].Addr)}
		r.Replica = testenv.StartReplica(t, manifest, r.link.Addr)
		r.resp = redis.NewClient(&redis.Options{Addr: r.RESP, Password: testenv.Token, MaxRetries: -1, DialerRetries: 1, ReadTimeout: testenv.Patience})
		t.Cleanup(func() { _ = r.resp.Close() })
		f.replicas = append(f.replicas, r)
	}
	return f
}

func (f *fleet) loadsOf(path string) *atomic.Int64 {
	count, _ := f.loads.LoadOrStore(path, new(atomic.Int64))
	return count.(*atomic.Int64)
}

func (f *fleet) serveOrigin(w http.ResponseWriter, r *http.Request) {
	value := f.newValue(r.URL.Path, f.now())
	f.loadsOf(r.URL.Path).Add(1)
	if trouble := f.trouble.Load(); trouble != nil && !(*trouble)(w, r) {
		return
	}
	// Long enough for invalidations to land during a load, and a herd to gather.
	time.Sleep(map[bool]time.Duration{true: 200 * time.Millisecond, false: 2 * time.Millisecond}[strings.HasPrefix(r.URL.Path, "/cold")])
	w.Header().Set("Surrogate-Key", r.URL.Path)
	fmt.Fprint(w, value)
}

// awaitRecovery touches nothing: every replica must get there by itself.
func (f *fleet) awaitRecovery() {
	f.Helper()
	mended := time.Now()
	for _, r := range f.replicas {
		testenv.Eventually(f, "a replica to recover", func() bool {
			wrote := testenv.Request(http.MethodPut, "http://"+r.API+"/v1/keys/probe", "", testenv.Bearer).Status == http.StatusNoContent
			testenv.Request(http.MethodGet, "http://"+r.API+"/v1/keys/absent", "", testenv.Bearer)
			since := time.Since(mended)
			metrics := testenv.Request(http.MethodGet, "http://"+r.Metrics+"/metrics", "").Body
			_, line, _ := strings.Cut(metrics, `channel_silence_seconds{tier="t"} `)
			var silence float64
			_, err := fmt.Sscan(line, &silence)
			return wrote && err == nil && silence < since.Seconds() && strings.Contains(metrics, `channel_connected{tier="t"} 1`) && strings.Contains(metrics, fmt.Sprint(`channel_members{tier="t"} `, replicaCount)) &&
				!strings.Contains(metrics, `level_up{kind="redis",level="1",tier="t"} 0`)
		})
	}
}

func (f *fleet) coldPage() string {
	f.coldPages++
	return fmt.Sprint("/cold", f.coldPages)
}

// herd asks every replica for a new page, ten times at once.
func (f *fleet) herd(when string, mostLoads int64) {
	f.Helper()
	f.clearing.Lock()
	defer f.clearing.Unlock()
	path := f.coldPage()
	for _, response := range testenv.Concurrently(10*replicaCount, func(i int) testenv.Response {
		return testenv.Request(http.MethodGet, "http://"+f.replicas[i%replicaCount].Proxy+path, "")
	})() {
		response.Expect(f, http.StatusOK, "")
	}
	if loads := f.loadsOf(path).Load(); loads > mostLoads {
		f.Errorf("%s, a herd made %d loads; want at most %d", when, loads, mostLoads)
	}
}
