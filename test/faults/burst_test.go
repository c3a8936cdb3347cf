//go:build faults

package faults

import (
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

const burstSize = 5000

var burst = fault{name: "a burst of bare PUBLISH", inject: publishBurst}

// publishBurst invalidates thousands of stored keys as another program would, with Redis 1 ms from each replica.
func publishBurst(f *fleet, victim *replica, _ time.Duration) {
	f.clearing.Lock() // a clear would hide the keys that were missed
	defer f.clearing.Unlock()
	keys := names(burstSize, func(i int) string { return fmt.Sprint("burst", i) })
	f.inBatches(keys, func(batch []string) error { return f.on(victim).write(batch, victim.set) })
	f.readEverywhere(keys)

	for _, r := range f.replicas {
		r.link.Delay(time.Millisecond)
	}
	testenv.OK(f, f.on(victim).invalidate(slices.Concat(keys, hotKeys), f.publish))
	for _, r := range f.replicas {
		r.link.Delay(0)
	}
	f.readEverywhere(keys)
}

// publish returns when every replica must have applied the keys. Nobody acknowledges a bare key, but the channel
// keeps its order, so acknowledging a later write covers it. A writer does not wait for itself, hence two writers.
func (f *fleet) publish(keys []string) error {
	_, err := f.servers[0].Client(f).Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, key := range keys {
			pipe.Publish(ctx, channel, key)
		}
		return nil
	})
	for _, r := range f.replicas[:2] {
		testenv.Eventually(f, "a write after the burst", func() bool { return r.remove([]string{"probe"}) == nil })
	}
	return err
}
