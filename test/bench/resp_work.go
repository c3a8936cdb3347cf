package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

const (
	native    = "keyspace: Native, " + composite
	fleetSize = 3
	storedKey = "key:__rand_int__"
	absentKey = "absent:__rand_int__"
)

// work is a command that memory alone cannot answer.
type work struct {
	title   string
	command []string
	// servers is how many replicas get connections. A peer gets those of them all.
	servers, connections, pipeline int
	target                         float64
}

var (
	set           = []string{"SET", storedKey, strings.Repeat("v", 256)}
	pipelinedSets = work{"SET, pipeline 32", set, 1, 1, 32, 0.2}
	increments    = work{"INCR of one key, 48 connections", []string{"INCR", "counter"}, fleetSize, 16, 1, 0.25}
	sets          = work{"SET, 48 connections", set, fleetSize, 16, 1, 0.3}
	lifetimes     = work{"Native TTL, 48 connections", []string{"TTL", storedKey}, fleetSize, 16, 1, 0.9}
)

func startFleet(t testenv.T, spec string) (level *testenv.Redis, addrs []string) {
	level = testenv.StartRedis(t)
	return level, startPods(t, spec, level, fleetSize)
}

func startPods(t testenv.T, spec string, level *testenv.Redis, count int) (addrs []string) {
	for range count {
		addrs = append(addrs, testenv.StartReplica(t, testenv.Tier("t", spec), level.Addr).RESP)
	}
	return addrs
}

// on pins nothing, since our side is four servers. Each run is sized by the rate of the one before.
func (w work) on(name string, addrs ...string) contender {
	run := func(requests int) []float64 {
		began := time.Now()
		p99s := testenv.Concurrently(w.servers, func(i int) float64 {
			out := output(append([]string{
				"redis-benchmark", "-p", testenv.Port(addrs[i%len(addrs)]), "-a", testenv.Token, "--csv", "-r", "10000",
				"-n", strconv.Itoa(requests / w.servers), "-c", strconv.Itoa(w.connections), "-P", strconv.Itoa(w.pipeline),
			}, w.command...)...)
			return number(strings.Split(find(`"`+w.command[0]+` [^"]*",(.*)`, out), ",")[5])
		})()
		return []float64{float64(requests) / time.Since(began).Seconds(), slices.Max(p99s)}
	}
	var rate float64
	return contender{name, func() []float64 {
		if rate == 0 {
			rate = run(20_000)[0]
		}
		figures := run(int(rate * span.Seconds()))
		rate = figures[0]
		return figures
	}}
}

func respWork(t testenv.T, r *results)   { compareWork(t, r, "RESP", composite) }
func nativeWork(t testenv.T, r *results) { compareWork(t, r, "Native", native) }

func compareWork(t testenv.T, r *results, title, spec string) {
	_, ours := startFleet(t, spec)
	theirs := plainRedis(t)
	for _, w := range []work{
		pipelinedSets,
		{"GET of absent keys, pipeline 32", []string{"GET", absentKey}, 1, 1, 32, 0.15},
		{"MGET of 50 absent keys", append([]string{"MGET"}, slices.Repeat([]string{absentKey}, 50)...), 1, 8, 1, 0.15},
		increments, sets,
	} {
		if spec == native && w.title == sets.title { // nobody holds its keys
			w.target = 0.45
		}
		r.compare(comparison{title + " " + w.title, serverUnits[1:], false, w.target},
			w.on(us, ours...), w.on("redis-server", theirs.Addr))
	}
}

func startTwemproxies(t testenv.T, server *testenv.Redis) (addrs []string) {
	for range fleetSize {
		addr := testenv.FreeAddr(t)
		config := fmt.Sprintf("pool:\n  listen: %s\n  redis: true\n  redis_auth: %s\n  servers:\n    - %s:1\n",
			addr, testenv.Token, server.Addr)
		testenv.NewProcess(t, "/usr/sbin/nutcracker", "-c", testenv.WriteFile(t, "nutcracker.yml", config),
			"-a", "127.0.0.1", "-s", testenv.Port(testenv.FreeAddr(t))).Start()
		testenv.AwaitPort(t, addr)
		addrs = append(addrs, addr)
	}
	return addrs
}

func nativeRelay(t testenv.T, r *results) {
	_, ours := startFleet(t, native)
	w, theirs := lifetimes, startTwemproxies(t, plainRedis(t))
	r.compare(comparison{w.title, serverUnits[1:], false, w.target}, w.on(us, ours...), w.on("twemproxy", theirs...))
}
