package command

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	leastHeadroom = 32 << 20
	leastPercent  = 10
	mostPercent   = 400
)

// paceCollector fits the garbage collector to a cache's heap, which is mostly entries that stay.
// Go's default lets a large one double, and collects a small one all the time.
func paceCollector(ctx context.Context) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for {
		metrics.Read(live)
		debug.SetGCPercent(int(min(max(100*leastHeadroom/(live[0].Value.Uint64()+1), leastPercent), mostPercent)))
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}
