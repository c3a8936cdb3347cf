//go:build faults

package faults

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

// No replica is cut off by these, so they excuse no stale read.
var (
	evictions = []fault{
		eviction("allkeys-lru"), eviction("allkeys-lfu"), eviction("allkeys-random"),
		eviction("volatile-lru"), eviction("volatile-lfu"), eviction("volatile-random"), eviction("volatile-ttl"),
		eviction("noeviction"),
	}
	largeWrites = fault{name: "a flood of 250 KiB writes", inject: writeLargeValues}
)

const (
	largeWriters = 100
	// lag is by how much a victim hears later than the others, so that a writer that does not wait for it shows.
	lag = 30 * time.Millisecond
)

func stat(admin *redis.Client, section, name string) int {
	n, _ := strconv.Atoi(admin.InfoMap(ctx, section).Item(section, name))
	return n
}

// eviction fills Redis again and again. Right after each time, before a heartbeat can repair what was evicted,
// another replica changes a key that the victim holds.
func eviction(policy string) fault {
	return fault{name: "Redis full, with " + policy, inject: func(f *fleet, victim *replica, lasting time.Duration) {
		f.clearing.Lock()
		defer f.clearing.Unlock()
		writer, stem := f.others(victim)[0], f.unused("held")
		keys := names(8, func(i int) string { return fmt.Sprint(stem, i) })
		testenv.OK(f, f.on(writer).write(keys, writer.set))
		f.readEverywhere(keys)

		victim.link.Delay(lag)
		defer victim.link.Delay(0)
		fill, restore := f.limitMemory(policy)
		defer restore()
		end := time.Now().Add(lasting)
		for i := 0; i == 0 || i < len(keys) && time.Now().Before(end); i++ {
			testenv.Eventually(f, "Redis to be full", fill)
			// A full Redis may refuse either, which the history allows for.
			if key := keys[i : i+1]; i%2 == 0 {
				_ = f.on(writer).invalidate(key, writer.remove)
			} else {
				_ = f.on(writer).write(key, writer.set)
			}
			testenv.OK(f, f.on(victim).read(keys, victim.get))
		}
	}}
}

// limitMemory leaves Redis little room. fill sends values that push out some keys, and then one that pushes out all.
// It reports whether Redis was full.
func (f *fleet) limitMemory(policy string) (fill func() bool, restore func()) {
	admin := f.servers[0].Client(f)
	before := admin.ConfigGet(ctx, "maxmemory*").Val()
	configure := func(policy, limit string) {
		testenv.OK(f, admin.Do(ctx, "CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", limit).Err())
	}
	limit := stat(admin, "Memory", "used_memory") + 200_000
	configure(policy, strconv.Itoa(limit))
	small, large := strings.Repeat("x", 20_000), strings.Repeat("x", limit)
	fill = func() bool {
		evicted := stat(admin, "Stats", "evicted_keys")
		for range 15 {
			admin.Set(ctx, f.unused("filler"), small, time.Second)
		}
		refused := redis.IsOOMError(admin.Set(ctx, "filler", large, time.Second).Err())
		return refused && policy == "noeviction" || stat(admin, "Stats", "evicted_keys") > evicted
	}
	return fill, func() { configure(before["maxmemory-policy"], before["maxmemory"]) }
}

// writeLargeValues sends 100 MiB at once. In a Memory tier the channel carries them, and what waits there
// for a slower replica counts against maxmemory. A write may be refused, but one that succeeds must hold.
func writeLargeValues(f *fleet, victim *replica, _ time.Duration) {
	victim.link.Delay(time.Millisecond)
	defer victim.link.Delay(0)
	writers := f.others(victim)
	keys := names(largeWriters, func(i int) string { return fmt.Sprint("large-flood", i) })
	succeeded := testenv.Concurrently(largeWriters, func(i int) (succeeded bool) {
		writer, key := writers[i%len(writers)], keys[i:i+1]
		for range 4 {
			if f.on(writer).write(key, writer.set) == nil {
				succeeded = true
				if err := f.on(victim).read(key, victim.get); err != nil {
					f.report(needlessFailure, "a read of %s on %s: %v", key[0], victim.name, err)
				}
			}
		}
		return succeeded
	})()
	testenv.Equal(f, "some large write succeeded", slices.Contains(succeeded, true), true)
	// Or the next eviction would have 25 MiB to push out.
	testenv.Eventually(f, "the large values to go", func() bool {
		return f.on(victim).invalidate(keys, victim.remove) == nil
	})
}
