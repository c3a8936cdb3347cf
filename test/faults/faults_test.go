//go:build faults

package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

// fault breaks something, lets lasting pass, and mends it. victim is the replica to pick on.
type fault struct {
	name   string
	inject func(f *fleet, victim *replica, lasting time.Duration)
}

var ctx = context.Background()

func faultsFor(s scenario) []fault {
	faults := []fault{
		{"kill -9 of a replica", toReplica(func(r *replica) { r.Kill() }, func(r *replica) { r.Start() })},
		{"SIGSTOP of a replica", toReplica(func(r *replica) { r.Signal(syscall.SIGSTOP) }, func(r *replica) { r.Signal(syscall.SIGCONT) })},
		{"subscriptions killed", toServers("CLIENT", "KILL", "TYPE", "pubsub")},
	}
	freezing := fault{"Redis frozen", freeze}
	switch s.redis {
	case "Sentinel":
		return append(faults, fault{"Sentinel failover", func(f *fleet, _ *replica, _ time.Duration) { f.sentinel.Failover(f) }})
	case "Cluster":
		return append(faults, freezing, fault{"Cluster slot migration", migrate})
	}
	return append(faults, freezing,
		fault{"slow origin", atOrigin(func(http.ResponseWriter, *http.Request) bool { time.Sleep(500 * time.Millisecond); return true })},
		fault{"failing origin", atOrigin(func(w http.ResponseWriter, _ *http.Request) bool {
			w.WriteHeader(http.StatusInternalServerError)
			return false
		})},
		fault{"hanging origin", atOrigin(func(_ http.ResponseWriter, r *http.Request) bool { <-r.Context().Done(); return false })},
		fault{"Redis killed, and restarted empty", killRedis},
		fault{"Redis flushed", toServers("FLUSHALL")},
		fault{"Redis full", fill},
		fault{"a link silent, then back", silence((*testenv.Link).Resume)},
		fault{"a link silent, then reset", silence((*testenv.Link).Reset)},
	)
}

// duration is mostly short, often past a membership, and sometimes past the default maxStaleness.
func duration(random *rand.Rand) time.Duration {
	return []time.Duration{100, 500, 1000, 2500, 2500, 6500}[random.IntN(6)] * time.Millisecond
}

// toReplica strikes a replica while it holds a lease that the others wait for.
func toReplica(strike, mend func(*replica)) func(*fleet, *replica, time.Duration) {
	return func(f *fleet, victim *replica, lasting time.Duration) {
		path, struck := f.coldPage(), make(chan struct{})
		f.trouble.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == path {
				<-struck
			}
			return true
		}))
		ask := func(r *replica) testenv.Response { return testenv.Request(http.MethodGet, "http://"+r.Proxy+path, "") }
		during(&victim.faults, func() {
			holder := testenv.Concurrently(1, func(int) testenv.Response { return ask(victim) })
			testenv.Eventually(f, "the victim's load", func() bool { return f.loadsOf(path).Load() > 0 })
			strike(victim)
			close(struck)
			over := time.After(lasting)
			for _, other := range f.replicas {
				if other != victim {
					ask(other).Expect(f, http.StatusOK, "")
				}
			}
			<-over
			mend(victim)
			holder()
			testenv.AwaitReady(f, victim.Metrics)
			testenv.Eventually(f, "the client to dial again", func() bool { return victim.resp.Ping(ctx).Err() == nil })
		})
		f.trouble.Store(nil)
	}
}

func toServers(command ...any) func(*fleet, *replica, time.Duration) {
	return func(f *fleet, _ *replica, _ time.Duration) {
		for _, server := range f.servers {
			testenv.OK(f, server.Client(f).Do(ctx, command...).Err())
		}
	}
}

func atOrigin(trouble func(http.ResponseWriter, *http.Request) bool) func(*fleet, *replica, time.Duration) {
	return func(f *fleet, _ *replica, lasting time.Duration) {
		during(&f.originFaults, func() {
			f.trouble.Store(&trouble)
			time.Sleep(lasting)
			f.trouble.Store(nil)
			for _, r := range f.replicas {
				for _, page := range pages { // until the loads that it caught have ended
					testenv.Eventually(f, "a page", func() bool {
						return testenv.Request(http.MethodGet, "http://"+r.Proxy+page, "").Status == http.StatusOK
					})
				}
			}
		})
	}
}

func freeze(f *fleet, _ *replica, lasting time.Duration) {
	f.servers[0].Signal(syscall.SIGSTOP)
	time.Sleep(lasting)
	f.servers[0].Signal(syscall.SIGCONT)
}

func killRedis(f *fleet, _ *replica, lasting time.Duration) {
	f.servers[0].Kill()
	time.Sleep(lasting)
	// With 0s, a replica that is cut off may not even share a load with a caller that came later.
	if f.maxStaleness > 0 {
		f.herd("with Redis down", replicaCount)
	}
	f.servers[0].Start()
}

func fill(f *fleet, _ *replica, lasting time.Duration) {
	admin := f.servers[0].Client(f)
	stat := func(section, name string) int {
		n, _ := strconv.Atoi(admin.InfoMap(ctx, section).Item(section, name))
		return n
	}
	evicted := stat("Stats", "evicted_keys")
	testenv.OK(f, admin.Do(ctx, "CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", stat("Memory", "used_memory")+200_000).Err())
	for i, end := 0, time.Now().Add(lasting); time.Now().Before(end) || stat("Stats", "evicted_keys") == evicted; i++ {
		admin.Set(ctx, fmt.Sprint("filler", i), strings.Repeat("x", 10_000), time.Second)
		time.Sleep(time.Millisecond)
	}
	testenv.OK(f, admin.ConfigSet(ctx, "maxmemory", "0").Err())
}

func silence(mend func(*testenv.Link)) func(*fleet, *replica, time.Duration) {
	return func(_ *fleet, victim *replica, lasting time.Duration) {
		victim.link.Silence()
		time.Sleep(lasting)
		mend(victim.link)
	}
}

func migrate(f *fleet, _ *replica, _ time.Duration) {
	for _, key := range []string{"default/t:k0", "default/t:k1", "default/t#tags", "default/t#channel"} {
		f.cluster.Migrate(f, key)
	}
}
