package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

// benchmark runs redis-benchmark on 10,000 keys of 256 bytes.
func benchmark(cores, addr, command string, requests, clients, pipeline int) (total, rate, p99 float64) {
	out := output("taskset", "-c", cores,
		"redis-benchmark", "-p", testenv.Port(addr), "-a", testenv.Token, "--csv", "-t", command,
		"-d", "256", "-r", "10000", "-n", strconv.Itoa(requests), "-c", strconv.Itoa(clients), "-P", strconv.Itoa(pipeline))
	fields := strings.Split(find(`"`+command+`",(.*)`, out), ",")
	return float64(requests), number(fields[0]), number(fields[5])
}

func plainRedis(t testenv.T) *testenv.Redis {
	return testenv.StartRedis(t, "--requirepass", testenv.Token)
}

// fill stores keys under the names that redis-benchmark uses.
func fill(t testenv.T, addr string, keys int, value string) {
	client := redis.NewClient(&redis.Options{Addr: addr, Password: testenv.Token, ReadTimeout: testenv.Patience})
	defer func() { _ = client.Close() }()
	for start := 0; start < keys; start += 1000 {
		pipe := client.Pipeline()
		for i := range 1000 {
			pipe.Set(ctx, fmt.Sprintf("key:%012d", start+i), value, 0)
		}
		must(pipe.Exec(ctx))
	}
	testenv.Equal(t, "the first key", client.Get(ctx, "key:000000000000").Val(), value)
}

// getRun is one way of sending GETs. perSecond sizes it.
type getRun struct {
	pipeline, perSecond int
	target              float64
}

func respGets(t testenv.T, r *results) {
	compareGets(t, r, "RESP", composite, getRun{16, 800_000, 1}, getRun{1, 100_000, 0.9})
}

func nativeGets(t testenv.T, r *results) {
	compareGets(t, r, "Native", native, getRun{16, 800_000, 1.2}, getRun{1, 100_000, 0.9})
}

func compareGets(t testenv.T, r *results, title, spec string, runs ...getRun) {
	level := testenv.StartRedis(t)
	ours := pinned(func() *testenv.Replica { return testenv.StartReplica(t, testenv.Tier("t", spec), level.Addr) })
	theirs := pinned(func() *testenv.Redis { return plainRedis(t) })
	fill(t, ours.RESP, 10_000, strings.Repeat("v", 256))
	fill(t, theirs.Addr, 10_000, strings.Repeat("v", 256))
	benchmark(generatorCore, ours.RESP, "GET", 200_000, 50, 16) // a Native pod keeps only what it has read
	for _, c := range runs {
		gets := func(name, addr string, pid int) contender {
			return loaded(name, pid, func() (float64, float64, float64) {
				return benchmark(generatorCore, addr, "GET", c.perSecond*int(span.Seconds()), 50, c.pipeline)
			})
		}
		r.compare(comparison{fmt.Sprint(title, " GET hit, 256 B, pipeline ", c.pipeline), serverUnits, false, c.target},
			gets(us, ours.RESP, ours.PID()), gets("redis-server", theirs.Addr, theirs.PID()))
	}
}

const millionKeys = 1_000_000

var memoryComparison = comparison{"Memory for 1,000,000 values of 100 B", []string{"resident MiB"}, true, 1 / 1.65}

// filled measures a new process each time, which start has filled.
func filled(t testenv.T, name string, start func(testenv.T) (pid int)) contender {
	return contender{name, func() (size []float64) {
		testenv.Scoped(t, func(t testenv.T) { size = []float64{residentMiB(start(t))} })
		return size
	}}
}

func filledRedis(t testenv.T) contender {
	return filled(t, "redis-server", func(t testenv.T) int {
		theirs := plainRedis(t)
		fill(t, theirs.Addr, millionKeys, value100)
		return theirs.PID()
	})
}

func residentSize(t testenv.T, r *results) {
	r.compare(memoryComparison, filled(t, us, func(t testenv.T) int {
		ours := testenv.StartReplica(t, testenv.Tier("t", "type: Memory, memory: {maxSize: 512Mi}"), "")
		fill(t, ours.RESP, millionKeys, value100)
		return ours.PID()
	}), filledRedis(t))
}
