package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"time"

	"github.com/redis/rueidis"

	"github.com/cachetier/cachetier/test/testenv"
)

const (
	reliefKeys = 2000
	// The clients take turns, so that no two commands share one waking of Redis.
	commandsPerSecond = 3000
)

var kilobyte = strings.Repeat("v", 1000)

// visitor is one client of an application.
type visitor struct {
	client rueidis.Client
	// caches is set if it keeps the replies to its reads itself.
	caches bool
	random *rand.Rand
	zipf   *rand.Zipf
	// next is when the next command of any client is due.
	next *time.Time
}

// pace avoids Go's timers, which would send the commands of a millisecond together.
func (v *visitor) pace() {
	*v.next = v.next.Add(time.Second / commandsPerSecond)
	if left := time.Until(*v.next); left > 0 {
		_ = syscall.Nanosleep(new(syscall.NsecToTimespec(int64(left))), nil) // a signal only ends it early
	}
}

func (v *visitor) get(key string) {
	v.pace()
	if command := v.client.B().Get().Key(key); v.caches {
		must(v.client.DoCache(ctx, command.Cache(), time.Hour).AsBytes())
	} else {
		must(v.client.Do(ctx, command.Build()).AsBytes())
	}
}

func (v *visitor) write(name, key string, args ...string) {
	v.pace()
	must(v.client.Do(ctx, v.client.B().Arbitrary(name).Keys(key).Args(args...).Build()).ToMessage())
}

func (v *visitor) anyKey(family string) string { return fmt.Sprint(family, v.random.IntN(reliefKeys)) }
func (v *visitor) hotKey() string              { return fmt.Sprint("item:", v.zipf.Uint64()) }

func (v *visitor) session() {
	key := v.anyKey("session:")
	v.get(key)
	v.write("EXPIRE", key, "3600")
}

func zipfWith(writesIn100 int) func(*visitor) {
	return func(v *visitor) {
		if v.random.IntN(100) < writesIn100 {
			v.write("SET", v.anyKey("item:"), kilobyte)
		} else {
			v.get(v.hotKey())
		}
	}
}

// traffic is what an application does, and the most that it may cost Redis with a tier, as a share of its cost without.
type traffic struct {
	title  string
	target float64
	visit  func(*visitor)
}

var traffics = []traffic{
	{"Zipf reads, 1% writes", 0.25, zipfWith(1)},
	{"Zipf reads, 5% writes", 0.7, zipfWith(5)},
	{"sessions", 1.2, (*visitor).session},
	{"a web request", 0.7, func(v *visitor) {
		v.session()
		v.write("INCR", v.anyKey("rate:"))
		for range 8 {
			v.get(v.hotKey())
		}
	}},
	unreadWrites,
}

var unreadWrites = traffic{"writes that nobody reads", 1.2, func(v *visitor) {
	v.write("SET", v.anyKey("log:"), kilobyte)
}}

var standalone = rueidis.ClientOption{Password: testenv.Token, ForceSingleClient: true}

// nativeRelief measures how much of its work a tier takes off Redis, beside a cache in each of three applications.
// Redis has a core to itself, as it would have a machine.
func nativeRelief(t testenv.T, r *results) {
	for _, w := range traffics {
		testenv.Scoped(t, func(t testenv.T) {
			start := func() *testenv.Redis { return plainRedis(t) }
			level := pinned(func() *testenv.Redis { return testenv.StartRedis(t) })
			direct, tracking := pinned(start), pinned(start)
			defer moveTo(generatorCore)()
			ours := startPods(t, native, level, fleetSize)
			r.compareWith(comparison{"Native, " + w.title, reliefUnits, true, 1 / w.target},
				w.on(t, us, level, ours, false), w.on(t, "redis-server", direct, []string{direct.Addr}, false),
				w.on(t, "rueidis's own cache", tracking, []string{tracking.Addr}, true))
		})
	}
}

// nativeCrowded is nativeRelief where memory is far too small, so that most reads load a copy which is never read.
func nativeCrowded(t testenv.T, r *results) {
	w := traffic{target: 1.2, visit: func(v *visitor) { v.get(v.anyKey("item:")) }}
	for _, c := range []struct{ title, maxSize string }{{"a tenth", "256Ki"}, {"a fortieth", "64Ki"}} {
		testenv.Scoped(t, func(t testenv.T) {
			level := pinned(func() *testenv.Redis { return testenv.StartRedis(t) })
			direct := pinned(func() *testenv.Redis { return plainRedis(t) })
			defer moveTo(generatorCore)()
			spec := "keyspace: Native, type: Composite, levels: [{memory: {maxSize: " + c.maxSize + "}}, {redis: {}}]"
			ours, title := startPods(t, spec, level, fleetSize), "Native, memory for "+c.title+" of the keys"
			r.compare(comparison{title, reliefUnits, true, 1 / w.target},
				w.on(t, us, level, ours, false), w.on(t, "redis-server", direct, []string{direct.Addr}, false))
			r.compare(comparison{title + ", pipeline 16", reliefUnits, true, 1 / w.target},
				pipelinedReads(t, us, level, ours[0]), pipelinedReads(t, "redis-server", direct, direct.Addr))
		})
	}
}

func pipelinedReads(t testenv.T, name string, server *testenv.Redis, addr string) contender {
	const reads = 100_000
	fill(t, addr, reliefKeys, kilobyte)
	return costing(name, server, func() float64 {
		output("redis-benchmark", "-p", testenv.Port(addr), "-a", testenv.Token, "-q", "-c", "1", "-P", "16",
			"-r", fmt.Sprint(reliefKeys), "-n", fmt.Sprint(reads), "GET", storedKey)
		return reads
	})
}

var reliefUnits = []string{"µs of Redis's CPU for each", "commands on Redis for each"}

func (w traffic) on(t testenv.T, name string, server *testenv.Redis, addrs []string, caches bool) contender {
	visitFor := w.prepare(t, addrs, standalone, caches)
	return costing(name, server, func() float64 { return visitFor(*span) })
}

func costing(name string, server *testenv.Redis, send func() (commands float64)) contender {
	return contender{name, func() []float64 {
		cpu, processed := usageOf(server, name != us)
		commands := send()
		cpuAfter, processedAfter := usageOf(server, name != us)
		return []float64{(cpuAfter - cpu) * 1e6 / commands, (processedAfter - processed) / commands}
	}}
}

// prepare stores the keys, and reads each through every application, so that a run measures the steady state.
func (w traffic) prepare(
	t testenv.T, addrs []string, option rueidis.ClientOption, caches bool,
) (visitFor func(time.Duration) (commands float64)) {
	option.DisableCache, option.AlwaysRESP2, option.PipelineMultiplex = !caches, !caches, -1
	var visitors []*visitor
	var next time.Time
	for i := range fleetSize {
		option.InitAddress = []string{addrs[i%len(addrs)]}
		client := must(rueidis.NewClient(option))
		t.Cleanup(client.Close)
		random := rand.New(rand.NewPCG(uint64(i), 0))
		visitors = append(visitors, &visitor{client, caches, random, rand.NewZipf(random, 1.01, 1, reliefKeys-1), &next})
	}
	for i := range reliefKeys {
		visitors[0].write("SET", fmt.Sprint("item:", i), kilobyte)
		visitors[0].write("SET", fmt.Sprint("session:", i), kilobyte)
	}
	for i := range fleetSize * reliefKeys {
		visitors[i%fleetSize].get(fmt.Sprint("item:", i/fleetSize))
	}
	visitFor = func(span time.Duration) (commands float64) {
		began := time.Now()
		next = began
		for i := 0; next.Sub(began) < span; i++ {
			w.visit(visitors[i%fleetSize])
		}
		return next.Sub(began).Seconds() * commandsPerSecond
	}
	visitFor(2 * time.Second)
	return visitFor
}

// usageOf asks Redis itself, whose figure is finer than the kernel's ticks.
func usageOf(server *testenv.Redis, hasPassword bool) (cpuSeconds, commands float64) {
	argv := []string{"redis-cli", "-p", testenv.Port(server.Addr)}
	if hasPassword {
		argv = append(argv, "--no-auth-warning", "-a", testenv.Token)
	}
	info := output(append(argv, "INFO", "cpu", "stats")...)
	figure := func(name string) float64 { return number(find(name+`:(\S+)`, info)) }
	return figure("used_cpu_sys") + figure("used_cpu_user"), figure("total_commands_processed")
}

// nativeScale shows what more pods cost Redis. The peer is the smaller fleet, scaled as each target allows.
func nativeScale(t testenv.T, r *results) {
	const many = 60
	var idle, writing []contender
	for _, pods := range []int{many, fleetSize} {
		level := testenv.StartRedis(t)
		addrs, name := startPods(t, native, level, pods), fmt.Sprint(pods, " pods")
		for _, addr := range addrs { // each holds something
			output("redis-cli", "-p", testenv.Port(addr), "--no-auth-warning", "-a", testenv.Token, "GET", "item:1")
		}
		idleCost := func() (microsecondsPerSecond float64) {
			before, _ := usageOf(level, false)
			time.Sleep(*span)
			after, _ := usageOf(level, false)
			return (after - before) * 1e6 / span.Seconds()
		}
		idle = append(idle, contender{name, func() []float64 { return []float64{idleCost() / float64(pods)} }})
		writes := unreadWrites.on(t, us, level, addrs[:fleetSize], false)
		writing = append(writing, contender{name, func() []float64 {
			return []float64{writes.run()[0] - idleCost()/commandsPerSecond}
		}})
	}
	r.compare(comparison{"Native, idle", []string{"µs of Redis's CPU a second for each pod"}, true, 0.8}, idle...)
	r.compare(comparison{"Native, a write that nobody holds", []string{"µs beyond idle"}, true, 0.8}, writing...)
}
