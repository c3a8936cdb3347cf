package insights_test

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestEveryPortIsCountedAndNoKeyReachesTheMetrics(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
	}))
	t.Cleanup(origin.Close)
	r := podtest.Start(t, podtest.Alone, "origin: {url: '"+origin.URL+"'}")
	empty := r.Call("GET", "/v1/insights", "").Expect(t, 200, "too little traffic")
	testenv.Contains(t, empty.Body, `"sizes":[]`, `"hotKeys":[]`, `"prefixes":[]`)

	c := podtest.Login(t, r)
	c.Expect("+OK", "SELECT", "3")
	for i := range 400 {
		r.Get("/secrets/7?lang=en").Expect(t, 200, "")
		c.Do("GET", fmt.Sprint("session:", i))
		c.Do("SET", fmt.Sprint("session:", i), "v")
	}
	for range 100 {
		c.Do("GET", "session:1")
		c.Do("MGET", "session:1", "session:2")
	}
	c.Do("EXISTS", "session:1", "\xff\x00")
	r.Call("PUT", "/v1/keys/user17", "v")
	r.Call("GET", "/v1/keys/user17", "")
	r.Call("DELETE", "/v1/keys/user17", "")
	r.Call("POST", "/v1/invalidate", `{"urls": ["/secrets/7?lang=en"]}`)

	report := reportOf(t, r)
	for i, want := range []insights.HotKey{
		{Key: "/secrets/7?lang=en", Reads: 400}, {Key: "session:1", Reads: 202}, {Key: "session:2", Reads: 101},
	} {
		got := report.HotKeys[i] // a key may have lost its place after its first read
		testenv.Equal(t, fmt.Sprint(got), got.Key == want.Key && got.Reads <= want.Reads && got.Reads >= want.Reads-1, true)
	}
	testenv.Equal(t, "prefixes", fmt.Sprint(report.Prefixes),
		"[{session: 301 400 400} {/secrets/ 399 1 1} {user 1 0 2} { 0 1 0}]")
	metrics := testenv.Request("GET", "http://"+r.Addrs.Metrics+"/metrics", "").Body
	testenv.Contains(t, metrics, `cachetier_predicted_hit_ratio{tier="t",times="0.25"} 0.6355`)
	testenv.Equal(t, "a key is in the metrics",
		strings.Contains(metrics, "secrets") || strings.Contains(metrics, "session:"), false)
}

func TestATierWithNoMemoryHasHotKeysAndNoSizes(t *testing.T) {
	r := podtest.Start(t, "type: Redis, redis: "+podtest.External(testenv.StartRedis(t).Addr))
	r.Call("PUT", "/v1/keys/a:%FF", "v")
	r.Call("GET", "/v1/keys/a:%FF", "")
	report := reportOf(t, r)
	testenv.Contains(t, report.Note, "not memory")
	testenv.Equal(t, "the report", fmt.Sprint(report.Sizes, report.HotKeys, report.Prefixes),
		`[] [{a:\xff 1}] [{a: 1 0 1}]`)
}

func recorder(maxSize int64) *insights.Recorder {
	return insights.New(&plan.Plan{Levels: []plan.Level{{Memory: &plan.Memory{MaxBytes: maxSize}}}})
}

func TestPrefixes(t *testing.T) {
	for key, want := range map[string]string{
		"session:ab:cd": "session:", ":1:views.home:7": ":1:views.home:", "user_12": "user_", "v2:a": "v2:", "plain": "",
		"12345": "", "/blog/2026/a": "/blog/", "/about": "/", "/a?next=/b/": "/", strings.Repeat("k", 100) + ":": "",
	} {
		r := recorder(miB)
		r.Write(key)
		testenv.Equal(t, key, r.Report().Prefixes[0].Prefix, want)
	}
}

func follow(t *testing.T, r *insights.Recorder, maxSize int64) *cachecore.Cache[string] {
	store := cachecore.Memory(cachecore.MemoryOptions{MaxBytes: maxSize})
	cache, err := cachecore.New(cachecore.Options[string]{Store: store})
	testenv.OK(t, err)
	t.Cleanup(func() { _ = cache.Close() })
	insights.Follow(r, cache)
	return cache
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestARecorderStaysUnderTwoMiB(t *testing.T) {
	r := recorder(64 << 30)
	cache, long := follow(t, r, 64*kiB), strings.Repeat("k", 500)
	var feeding sync.WaitGroup
	for feeder := range 4 {
		feeding.Go(func() {
			for i := range 5000 {
				key := fmt.Sprint("p", i, ":", feeder, long)
				r.Read(key, insights.Miss)
				r.Write(key)
				testenv.OK(t, cache.Set(t.Context(), key, "v", time.Hour))
				r.Hits([]string{key})
				r.MissedPage(fmt.Sprint("/?a", i/4, "=", i), nil, nil)
			}
		})
	}
	feeding.Wait()
	testenv.Equal(t, "reads", r.Report().Reads, 40_000)
	testenv.OK(t, cache.Close())
	insights.Follow(recorder(miB), cache) // so that the cache no longer keeps r alive
	with := liveHeap()
	runtime.KeepAlive(r)
	size := with - liveHeap()
	t.Logf("%d bytes", size)
	testenv.Equal(t, fmt.Sprint(size, " bytes are from 1 to 2 MiB"), size > miB && size < 2*miB, true)
}

func TestClearingOneMemoryLeavesTheOthers(t *testing.T) {
	r := recorder(miB)
	shards := []*cachecore.Cache[string]{follow(t, r, miB/2), follow(t, r, miB/2)}
	for i := range 2000 {
		testenv.OK(t, shards[i%2].Set(t.Context(), nameOf(i), "v", 0))
	}
	testenv.OK(t, shards[0].Clear(t.Context()))
	for i := range 2000 {
		r.Read(nameOf(i), []insights.Outcome{insights.Miss, insights.Hit}[i%2])
	}
	// A quarter of the size had room for under half of the keys, of which half are left.
	sizes := r.Sizes()
	testenv.Equal(t, fmt.Sprint(sizes),
		sizes[0].HitRatio > 0.15 && sizes[0].HitRatio < 0.35 && sizes[5].HitRatio == 0.5, true)
}

func TestARushIsEstimatedAndOldTrafficFades(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, rush := recorder(miB), []string{"a:1", "a:1", "a:1", "b:1"}
		for range 1000 {
			r.Read("early:1", insights.Hit)
		}
		time.Sleep(time.Minute)
		for range 250_000 {
			r.Hits(rush)
		}
		time.Sleep(time.Minute)
		for range 1000 {
			r.Read("late:1", insights.Hit)
		}
		report := r.Report()
		testenv.Equal(t, "reads", report.Reads, 1_002_000)
		want := map[string]float64{"a:1": 750_000, "b:1": 250_000, "early:1": 1000, "late:1": 1000}
		testenv.Equal(t, "hot keys", len(report.HotKeys), len(want))
		for _, hot := range report.HotKeys {
			testenv.Equal(t, fmt.Sprint(hot), math.Abs(float64(hot.Reads)/want[hot.Key]-1) < 0.001, true)
		}
		time.Sleep(time.Hour)
		r.Read("late:1", insights.Hit)
		testenv.Equal(t, "reads after an hour", r.Report().Reads, 501_001)
	})
}
