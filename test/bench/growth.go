package main

import (
	"fmt"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func growth(t testenv.T, _ *results) {
	testenv.Scoped(t, func(t testenv.T) {
		table("Library hit, by keys", hitUnits, []contender{
			ourHits(t, "100,000", keyNames("key:", 100_000)),
			ourHits(t, "1,000,000", keyNames("key:", 1_000_000)),
		})
	})

	o, redis := startOrigin(t), testenv.StartRedis(t)
	one := pinned(func() server { return o.ours(t, redis.Addr) })
	few, many := one.hits(t, 1024, 64), one.hits(t, 1024, 640)
	few.name, many.name = "64", "640"
	table("HTTP hit, by connections", serverUnits, []contender{few, many})

	three := []server{o.ours(t, redis.Addr), o.ours(t, redis.Addr), o.ours(t, redis.Addr)}
	table("Herd, by callers", herdUnits, []contender{o.herd(t, "300", three, 300), o.herd(t, "3,000", three, 3000)})

	var fleets []contender
	for _, replicas := range []int{2, 5, 10, 20} {
		fleets = append(fleets, invalidations(t, replicas))
	}
	table("One invalidation at a time, by replicas", []string{"µs each", "µs of Redis CPU each"}, fleets)
}

// invalidations has its replicas in this process, each with connections of its own.
func invalidations(t testenv.T, replicas int) contender {
	server := testenv.StartRedis(t)
	var writer *cachecore.Cache[string]
	for range replicas {
		client := server.Client(t)
		writer = closing(t, cachecore.Options[string]{
			Store: cachecore.Composite(
				cachecore.Memory(cachecore.MemoryOptions{}),
				cachecore.Redis(client, cachecore.RedisOptions{}),
			),
			Channel: cachecore.ChannelOptions{Client: client, Name: "c"},
		})
	}
	return contender{fmt.Sprint(replicas), func() []float64 {
		count, before, began := 0.0, cpuSeconds(server.PID()), time.Now()
		for ; time.Since(began) < *span/2; count++ {
			testenv.OK(t, writer.Invalidate(ctx, "k"))
		}
		return []float64{float64(time.Since(began).Microseconds()) / count, (cpuSeconds(server.PID()) - before) * 1e6 / count}
	}}
}
