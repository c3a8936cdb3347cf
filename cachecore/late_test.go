package cachecore_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func setIfAbsent(c *cache, key, value string) error {
	return c.Update(ctx, []string{key}, func(slots map[string]*cachecore.Slot[string]) error {
		if !slots[key].Found {
			slots[key].Set(value, 0)
		}
		return nil
	})
}

// relayed returns two replicas, of which the first is behind a relay. Redis has every script already.
func relayed(t *testing.T, adjust ...func(*options)) (behind, direct *cache, r *relay) {
	server := testenv.StartRedis(t)
	r = newRelay(t, server.Addr)
	behind, direct = replica(t, r.addr, adjust...), replica(t, server.Addr, adjust...)
	ok(t, behind.Set(ctx, "warm", "v", 0))
	ok(t, behind.Invalidate(ctx, "warm"))
	yields(t, behind, "warm", constant("v"), "v")
	return behind, direct, r
}

func TestADelayedWriteNeverReplacesALaterOne(t *testing.T) {
	writes := map[string]func(*cache) error{
		"Set":        func(c *cache) error { return c.Set(ctx, "the key", "late", 0) },
		"Invalidate": func(c *cache) error { return c.Invalidate(ctx, "the key") },
		"Set with a deadline": func(c *cache) error {
			brief, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
			defer cancel()
			return c.Set(brief, "the key", "late", 0)
		},
	}
	for stack, adjust := range map[string]func(*options){"over Redis": func(*options) {}, "memory only": memoryOnly} {
		for name, write := range writes {
			for _, reset := range []bool{false, true} {
				t.Run(fmt.Sprint(stack, "/", name, "/connection reset: ", reset), func(t *testing.T) {
					t.Parallel()
					a, b, r := relayed(t, adjust)
					deliver := r.delay(t, "the key", reset)
					_ = write(a) // it may fail, or get through on another connection
					ok(t, b.Set(ctx, "the key", "later", 0))
					deliver()
					ok(t, b.Set(ctx, "barrier", "v", 0))
					holds(t, a, "the key", "later")
					holds(t, b, "the key", "later")
				})
			}
		}
	}
}

func TestADelayedUpdateDoesNotUndoALaterInvalidation(t *testing.T) {
	t.Parallel()
	a, b, r := relayed(t)
	deliver := r.delay(t, "a late value", true)
	is(t, setIfAbsent(a, "k", "a late value"), cachecore.ErrUnavailable)
	ok(t, b.Invalidate(ctx, "k"))
	deliver()
	holds(t, b, "k", missing)
}

func TestADelayedCopyOfAClaimDoesNotRestoreARevokedLease(t *testing.T) {
	a, b, r := relayed(t)
	deliver := r.delay(t, "the key", true)
	g := newGate()
	leader := g.lead(a, "the key")
	ok(t, b.Invalidate(ctx, "the key"))
	deliver()
	g.ending <- constant("old")
	leader.returns(t, "old")
	holds(t, b, "the key", missing)
}

func TestALostReplyIsNoFailure(t *testing.T) {
	for stack, adjust := range map[string]func(*options){"over Redis": func(*options) {}, "memory only": memoryOnly} {
		t.Run(stack, func(t *testing.T) {
			a, b, r := relayed(t, adjust)
			_, token, err := a.Leases().Acquire(ctx, "k")
			ok(t, err)
			r.loseReply("filled")
			ok(t, a.Leases().Fill(ctx, "k", token, "filled", 0))
			equal(t, "the reply was lost", r.struck(), true)
			holds(t, b, "k", "filled")
			is(t, a.Leases().Fill(ctx, "k", token, "filled", 0), cachecore.ErrLeaseLost)

			r.loseReply("written")
			ok(t, a.Set(ctx, "k", "written", 0))
			equal(t, "the reply was lost", r.struck(), true)
			holds(t, b, "k", "written")
		})
	}
}

func TestInvalidationsReturnAtTheirDeadlineAndStillFinish(t *testing.T) {
	for name, invalidate := range map[string]func(context.Context, *cache) error{
		"Clear":         func(ctx context.Context, c *cache) error { return c.Clear(ctx) },
		"Invalidate":    func(ctx context.Context, c *cache) error { return c.Invalidate(ctx, "k") },
		"InvalidateTag": func(ctx context.Context, c *cache) error { return c.InvalidateTag(ctx, "t") },
	} {
		t.Run(name, func(t *testing.T) {
			link := testenv.NewLink(t, testenv.StartRedis(t).Addr)
			client := patientClient(t, link.Addr)
			c := open(t, options{Store: cachecore.Redis(client, cachecore.RedisOptions{Timeout: 2 * testenv.Patience})})
			ok(t, c.Set(ctx, "k", "old", 0, "t"))
			link.Silence()
			brief, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
			defer cancel()
			invalidation := asyncErr(func() error { return invalidate(brief, c) })
			testenv.Eventually(t, "the call to return", func() bool { return !invalidation.pending() })
			invalidation.fails(t, context.DeadlineExceeded)
			link.Resume()
			testenv.Eventually(t, "the value to go", func() bool { return peek(t, c, "k") == missing })
		})
	}
}
