//go:build faults

package faults

import (
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

var lateWrites = []fault{
	{name: "a write that arrives after a later write", inject: delayWrite(func(c *client, key []string) error {
		return c.write(key, c.replica.set)
	})},
	{name: "a write that arrives after an invalidation", inject: delayWrite(func(c *client, key []string) error {
		return c.invalidate(key, c.replica.remove)
	})},
}

// delayWrite holds a write's packet until its replica has given up, and another has changed the key.
// The key is a new one, since on a hot key the next write would soon cover the damage.
func delayWrite(later func(c *client, key []string) error) injector {
	return func(f *fleet, victim *replica, _ time.Duration) {
		f.clearing.Lock()
		defer f.clearing.Unlock()
		key := []string{f.unused("late")}
		late := victim.link.HoldBack(f, key[0])
		_ = f.on(victim).write(key, victim.set) // the history takes a failure, and a success by another connection
		testenv.Equal(f, "the write was held back", late.Held(), true)
		other := f.on(f.others(victim)[0])
		testenv.Eventually(f, "the later change", func() bool { return later(other, key) == nil })
		late.Deliver()
		f.readEverywhere(key)
		f.awaitRecovery() // by then, the channel has delivered what the late packet published
		f.readEverywhere(key)
	}
}
