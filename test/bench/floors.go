package main

import (
	"fmt"

	"github.com/cachetier/cachetier/test/testenv"
)

// floors prints each floor as a ratio to the peer, which is the last contender.
func floors(t testenv.T, _ *results) {
	show := func(c comparison, contenders ...contender) {
		figures, last := table(c.title, c.units, contenders), len(contenders)-1
		for i := range last {
			fmt.Printf("\n%s: %.2fx %s\n", contenders[i].name, c.ratio(figures[i][0], figures[last][0]), contenders[last].name)
		}
	}
	testenv.Scoped(t, func(t testenv.T) {
		o := startSite(t)
		contenders := pinned(func() (servers []server) {
			for _, name := range []string{httpRelay, byteRelay} {
				addr, pid := startFloor(t, name, o.addr)
				servers = append(servers, server{name, "http://" + addr, pid})
			}
			return append(servers, o.nginx(t, ""))
		})
		v := uncacheable
		show(comparison{title: v.title, units: serverUnits},
			contenders[0].visited(t, v), contenders[1].visited(t, v), contenders[2].visited(t, v))
	})
	testenv.Scoped(t, func(t testenv.T) {
		o, level := startSite(t), pinned(func() *testenv.Redis { return testenv.StartRedis(t) })
		servers := pinned(func() []server {
			addr, pid := startFloor(t, bareCache, o.addr, level.Addr)
			return []server{{bareCache, "http://" + addr, pid}, o.nginx(t, "")}
		})
		for _, v := range visitsWithMisses {
			show(comparison{title: v.title, units: serverUnits}, servers[0].visited(t, v, level.PID()), servers[1].visited(t, v))
		}
	})
	testenv.Scoped(t, func(t testenv.T) {
		server := plainRedis(t)
		var relays []string
		for range fleetSize {
			addr, _ := startFloor(t, byteRelay, server.Addr)
			relays = append(relays, addr)
		}
		for _, w := range []work{pipelinedSets, increments, sets} {
			show(comparison{title: w.title, units: serverUnits[1:]},
				w.on(byteRelay, relays...), w.on("redis-server", server.Addr))
		}
		show(comparison{title: lifetimes.title, units: serverUnits[1:]},
			lifetimes.on(byteRelay, relays...), lifetimes.on("twemproxy", startTwemproxies(t, server)...))
	})
	show(memoryComparison, filled(t, bareOtter, func(t testenv.T) int {
		_, pid := startFloor(t, bareOtter)
		return pid
	}), filledRedis(t))
}
