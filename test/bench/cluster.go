package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/cachetier/cachetier/test/testenv"
)

// startOnCluster returns once the pods have had the time to agree on the Cluster's layout.
func startOnCluster(t testenv.T, spec string, cluster *testenv.Cluster, pods int) (addrs []string) {
	const settling = 4 * time.Second
	external := "{redis: {external: {mode: Cluster, addresses: ['" + strings.Join(cluster.Addrs(), "', '") + "']}}}"
	addrs = startPods(t, strings.Replace(spec, "{redis: {}}", external, 1), cluster.Servers[0], pods)
	time.Sleep(settling)
	return addrs
}

// spending returns the microseconds of CPU that the busiest of the servers spends during work, and that all do.
func spending(servers []*testenv.Redis, work func()) (busiest, all float64) {
	before := make([]float64, len(servers))
	for i, server := range servers {
		before[i], _ = usageOf(server, false)
	}
	work()
	for i, server := range servers {
		after, _ := usageOf(server, false)
		busiest, all = max(busiest, (after-before[i])*1e6), all+(after-before[i])*1e6
	}
	return busiest, all
}

var shardUnits = []string{"µs of the busiest server's CPU for each", "of all servers'"}

// clusterWrites sends the same writes through three pods on three shards, and through three on one Redis.
// The servers have a core apart from the pods and the clients.
func clusterWrites(keyspace, spec string) func(testenv.T, *results) {
	const target = 0.45
	return func(t testenv.T, r *results) {
		cluster := pinned(func() *testenv.Cluster { return testenv.StartCluster(t) })
		single := []*testenv.Redis{pinned(func() *testenv.Redis { return testenv.StartRedis(t) })}
		defer moveTo(generatorCore)()
		onShards, onSingle := startOnCluster(t, spec, cluster, fleetSize), startPods(t, spec, single[0], fleetSize)
		r.compare(comparison{keyspace + " on a Cluster, SET at one pace", shardUnits, true, 1 / target},
			unreadWrites.costing(t, "three shards", cluster.Servers, onShards, standalone),
			unreadWrites.costing(t, "one Redis", single, onSingle, standalone))
		for _, w := range []work{
			{"SET, 48 connections", set, fleetSize, 16, 1, target},
			{"SET, 48 connections, pipeline 32", set, fleetSize, 16, 32, target},
			{"SET, 3 connections", set, fleetSize, 1, 1, target},
		} {
			r.compare(comparison{keyspace + " on a Cluster, " + w.title, shardUnits, true, 1 / w.target},
				w.costing("three shards", cluster.Servers, onShards), w.costing("one Redis", single, onSingle))
		}
	}
}

func (w work) costing(name string, servers []*testenv.Redis, addrs []string) contender {
	requests := 500 * w.servers * min(w.connections, 4) * min(w.pipeline, 4) * max(int(span.Seconds()), 1)
	return contender{name, func() []float64 {
		busiest, all := spending(servers, func() {
			testenv.Concurrently(w.servers, func(i int) string {
				return output(slices.Concat([]string{
					"redis-benchmark", "-p", testenv.Port(addrs[i]), "-a", testenv.Token, "-q", "-r", "10000",
					"-n", strconv.Itoa(requests / w.servers), "-c", strconv.Itoa(w.connections), "-P", strconv.Itoa(w.pipeline),
				}, w.command)...)
			})()
		})
		return []float64{busiest / float64(requests), all / float64(requests)}
	}}
}

// clusterRelief is nativeRelief on three shards, beside a client that knows the Cluster and has no tier.
func clusterRelief(t testenv.T, r *results) {
	for _, w := range traffics {
		testenv.Scoped(t, func(t testenv.T) {
			start := func() *testenv.Cluster { return testenv.StartCluster(t) }
			level, direct := pinned(start), pinned(start)
			defer moveTo(generatorCore)()
			r.compare(comparison{"Native on a Cluster, " + w.title, shardUnits, true, 1 / w.target},
				w.costing(t, us, level.Servers, startOnCluster(t, native, level, fleetSize), standalone),
				w.costing(t, "a Cluster client", direct.Servers, direct.Addrs(), rueidis.ClientOption{}))
		})
	}
}

func (w traffic) costing(
	t testenv.T, name string, servers []*testenv.Redis, addrs []string, client rueidis.ClientOption,
) contender {
	visitFor := w.prepare(t, addrs, client, false)
	return contender{name, func() []float64 {
		var commands float64
		busiest, all := spending(servers, func() { commands = visitFor(*span) })
		return []float64{busiest / commands, all / commands}
	}}
}

// clusterScale measures what each pod costs the busiest shard, idle and for each write that all must hear of.
func clusterScale(t testenv.T, _ *results) {
	const many = 24
	for _, keyspace := range []struct{ title, spec string }{{"Tier", composite}, {"Native", native}} {
		testenv.Scoped(t, func(t testenv.T) {
			var fleets []contender
			for _, pods := range []int{fleetSize, many} {
				cluster := testenv.StartCluster(t)
				addrs := startOnCluster(t, keyspace.spec, cluster, pods)
				fleets = append(fleets, contender{fmt.Sprint(pods, " pods"), func() []float64 {
					idle, allIdle := spending(cluster.Servers, func() { time.Sleep(*span) })
					const writes = 1000
					began := time.Now()
					_, all := spending(cluster.Servers, func() {
						output(slices.Concat([]string{
							"redis-benchmark", "-p", testenv.Port(addrs[0]), "-a", testenv.Token, "-q", "-r", "10000",
							"-n", strconv.Itoa(writes), "-c", "1",
						}, set)...)
					})
					all -= allIdle * time.Since(began).Seconds() / span.Seconds()
					return []float64{idle / span.Seconds(), all / writes}
				}})
			}
			units := []string{"µs of the busiest shard's CPU a second, idle", "µs more for a lone write"}
			table(keyspace.title+" on a Cluster", units, fleets)
		})
	}
}
