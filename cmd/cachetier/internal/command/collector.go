package command

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	leastHeadroom = 16 << 20
	// leastPercent keeps the collections of a large heap few, and mostPercent keeps a small one small.
	leastPercent, mostPercent = 5, 400
)

// paceCollector fits the garbage collector to a cache's heap, which is mostly entries that stay.
// Go's default lets a large one double, and collects a small one all the time.
func paceCollector(ctx context.Context, maxSize int64) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/frees:bytes"}}
	for freedBefore, garbage := uint64(0), int64(0); ; {
		metrics.Read(samples)
		live, freed := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		garbage, freedBefore = max(int64(freed-freedBefore), garbage*3/4), freed
		debug.SetGCPercent(collectorPercent(int64(live), garbage, maxSize))
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}

// collectorPercent leaves room for a second's garbage, as far as the pod's request of memory covers that.
func collectorPercent(live, garbagePerSecond, maxSize int64) int {
	headroom := max(min(garbagePerSecond, max(maxSize/2, 2*leastHeadroom)), leastHeadroom)
	return int(min(max(100*headroom/max(live, 1), leastPercent), mostPercent))
}
