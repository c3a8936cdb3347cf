package cachecore_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

const soft = 100 * time.Millisecond

var softly = herd{SoftTimeout: soft, StaleIfError: time.Hour}

func expire(t *testing.T, c *cache, keys ...string) {
	for _, key := range keys {
		ok(t, c.Set(ctx, key, "old", time.Second, "t"))
	}
	elapse(time.Second)
}

func TestAtTheSoftTimeoutCallersGetTheStaleValueAndTheLoadGoesOn(t *testing.T) {
	bubble(t, options{Herd: softly}, func(t *testing.T, c *cache) {
		expire(t, c, "k")
		g := newGate()
		first := crowd(c, 5, "k", g.load)
		elapse(soft - time.Millisecond)
		equal(t, "waiting before the timeout", first[0].pending(), true)
		elapse(2 * time.Millisecond)
		equal(t, "waiting after it", first[0].pending(), false)
		allReturn(t, first, "old")

		began := time.Now()
		later, err := c.Fetch(ctx, "k", g.load, 0)
		ok(t, err)
		equal(t, "a later call", fmt.Sprintln(later.Value, later.Stale, time.Since(began)), "old true 0s\n")
		is(t, later.Err, cachecore.ErrSoftTimeout)

		g.ending <- constant("new")
		synctest.Wait()
		holds(t, c, "k", "new")
		equal(t, "loads", g.calls.Load(), 1)
		equal(t, "stale hits", c.Stats().Stale, 6)
	})
}

func TestALoadThatEndsInTimeIsWaitedFor(t *testing.T) {
	bubble(t, options{Herd: softly}, func(t *testing.T, c *cache) {
		expire(t, c, "k")
		g := newGate()
		caller := g.lead(c, "k")
		elapse(soft / 2)
		g.ending <- constant("new")
		caller.returns(t, "new")
	})
}

func TestTheSoftTimeoutNeedsAValueThatMayStandIn(t *testing.T) {
	for name, start := range map[string]func(*testing.T, *cache, loader) *call{
		"never stored": func(_ *testing.T, c *cache, l loader) *call { return getSet(c, "k", l) },
		"past StaleIfError": func(t *testing.T, c *cache, l loader) *call {
			expire(t, c, "k")
			elapse(time.Hour - soft/2)
			return getSet(c, "k", l)
		},
		"a refresh": func(t *testing.T, c *cache, l loader) *call {
			expire(t, c, "k")
			return refresh(c, l)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, options{Herd: softly}, func(t *testing.T, c *cache) {
				g := newGate()
				caller := start(t, c, g.load)
				elapse(10 * soft)
				g.ending <- constant("new")
				caller.returns(t, "new")
			})
		})
	}
}

func TestTheSoftTimeoutNeverServesAnInvalidatedValue(t *testing.T) {
	for name, invalidate := range invalidations {
		for _, after := range []time.Duration{soft / 2, 2 * soft} {
			t.Run(fmt.Sprint(name, " after ", after), func(t *testing.T) {
				bubble(t, options{Herd: softly}, func(t *testing.T, c *cache) {
					expire(t, c, "k")
					g := newGate()
					earlier := g.lead(c, "k")
					elapse(after)
					ok(t, invalidate(c))
					later := getSet(c, "k", constant("newest"))
					elapse(10 * soft)
					g.ending <- constant("overtaken", "t")
					<-earlier.done
					ok(t, earlier.err)
					equal(t, "the earlier caller got the old value", earlier.value == "old", after > soft)
					later.returns(t, "newest")
				})
			})
		}
	}
}

func TestALoadThatFailsAfterItsCallersLeftIsReported(t *testing.T) {
	var heard reports
	bubble(t, options{Herd: softly, OnError: heard.add}, func(t *testing.T, c *cache) {
		expire(t, c, "k")
		newGate().lead(c, "k").returns(t, "old")
		elapse(time.Minute)
		equal(t, "reports", heard.count(cachecore.ErrLoadTimeout), 1)
		yields(t, c, "k", constant("new"), "new")
	})
}

func TestACallerCanGiveUpBeforeAndAfterTheSoftTimeout(t *testing.T) {
	bubble(t, options{Herd: softly}, func(t *testing.T, c *cache) {
		expire(t, c, "stale")
		for key, patience := range map[string]time.Duration{"stale": soft / 2, "absent": 2 * soft} {
			impatient, cancel := context.WithTimeout(ctx, patience)
			g, began := newGate(), time.Now()
			_, err := c.GetSet(impatient, key, g.load, 0)
			cancel()
			is(t, err, context.DeadlineExceeded)
			equal(t, "waited", time.Since(began), patience)
			g.ending <- constant("new")
		}
	})
}

func TestABatchLeavesAtTheSoftTimeoutOnlyWithAValueForEachKey(t *testing.T) {
	getMany := func(c *cache, release <-chan struct{}, keys ...string) *call {
		return async(func() (string, error) {
			values, err := c.GetSetMany(ctx, keys, func(ctx context.Context, loads []*load) (map[string]string, error) {
				<-release
				return allAre("new")(ctx, loads)
			}, 0)
			return fmt.Sprint(values), err
		})
	}
	bubble(t, options{Herd: softly}, func(t *testing.T, c *cache) {
		expire(t, c, "a", "b", "c", "d")
		hung, slow, began := make(chan struct{}), make(chan struct{}), time.Now()
		getMany(c, hung, "a", "b", "c").returns(t, "map[a:old b:old c:old]")
		equal(t, "one timeout for all keys", time.Since(began).Round(time.Millisecond), soft)

		mixed := getMany(c, slow, "a", "d", "absent")
		synctest.Wait() // so that "d" and "absent" are one load, and end together
		overtaken := getMany(c, slow, "b", "absent")
		elapse(10 * soft)
		ok(t, c.Invalidate(ctx, "b"))
		close(slow)
		mixed.returns(t, "map[a:old absent:new d:new]")
		synctest.Wait()
		close(hung)
		overtaken.returns(t, "map[absent:new b:new]")
	})
}

// With no channel, only Redis knows of another process's invalidation.
func TestTheSoftTimeoutCoversAnotherProcesssLease(t *testing.T) {
	for name, invalidate := range invalidations {
		for _, hasChannel := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " ", hasChannel), func(t *testing.T) {
				addr := testenv.StartRedis(t).Addr
				adjust := func(o *options) {
					o.Herd = herd{SoftTimeout: time.Millisecond, StaleIfError: time.Hour, LeaseTTL: time.Hour}
					if !hasChannel {
						o.Store, o.Channel = shared(o.Channel.Client), cachecore.ChannelOptions{}
					}
				}
				holder, waiter, writer := replica(t, addr, adjust), replica(t, addr, adjust), replica(t, addr, adjust)
				ok(t, writer.Set(ctx, "k", "old", time.Millisecond, "t"))
				testenv.Eventually(t, "expiry", func() bool { return peek(t, holder, "k") == missing })
				g := newGate()
				g.lead(holder, "k").returns(t, "old")
				yields(t, waiter, "k", g.load, "old")
				testenv.Eventually(t, "a wait for the lease", func() bool { return waiter.Stats().LeaseWaits > 0 })
				equal(t, "loads", g.calls.Load(), 1)

				ok(t, invalidate(writer))
				later := []*call{getSet(holder, "k", constant("new")), getSet(waiter, "k", constant("new"))}
				testenv.Eventually(t, "each to end, or wait past its look", func() bool {
					waiting := 0
					for _, c := range later {
						if c.pending() {
							waiting++
						}
					}
					return parkedIn("await") >= waiting
				})
				go func() {
					for {
						select {
						case g.ending <- constant("new", "t"):
						case <-t.Context().Done():
							return
						}
					}
				}()
				allReturn(t, later, "new")
			})
		}
	}
}
