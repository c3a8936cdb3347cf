package cachecore_test

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestOneDeadShardLeavesTheOthersInUse(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := testenv.StartCluster(t)
			for _, server := range cluster.Servers {
				ok(t, server.Client(t).ConfigSet(ctx, "cluster-require-full-coverage", "no").Err())
			}
			c, keys := open(t, options{Store: shared(cluster.Client(t))}), numbered(300)
			_, err := c.GetSetMany(ctx, keys, allAre("stored"), 0)
			ok(t, err)
			lost := entries(cluster.Servers[0].Client(t))
			cluster.Servers[0].Signal(signal)

			values, err := c.GetSetMany(ctx, keys, allAre("loaded"), 0)
			ok(t, err)
			var inBatch, singly int
			for _, key := range keys {
				value, err := c.GetSet(ctx, key, constant("loaded"), 0)
				ok(t, err)
				inBatch, singly = inBatch+strings.Count(values[key], "loaded"), singly+strings.Count(value, "loaded")
			}
			equal(t, "keys loaded in a batch", inBatch, lost)
			equal(t, "keys loaded one by one", singly, lost)
		})
	}
}

// callerWaits counts the commands that are sent with a caller's context, and that fail.
type callerWaits struct {
	plainHook
	failures chan struct{}
}

type callerMark struct{}

func (w callerWaits) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error {
		err := next(ctx, command)
		if err != nil && ctx.Value(callerMark{}) != nil && strings.HasPrefix(command.Name(), "eval") {
			w.failures <- struct{}{}
		}
		return err
	}
}

func TestOnlyTheFirstCallerWaitsForAFrozenRedis(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	client, waits := server.Client(t), callerWaits{failures: make(chan struct{}, 1000)}
	client.AddHook(waits)
	c := open(t, options{Store: twoLevels(client), Channel: channelOn(client)})
	ok(t, c.Set(ctx, "k", "v", 0))
	server.Signal(syscall.SIGSTOP)
	caller := context.WithValue(ctx, callerMark{}, true)
	for _, key := range numbered(5) {
		_, err := c.GetSet(caller, key, constant("v"), 0)
		ok(t, err)
		is(t, c.Invalidate(caller, key), cachecore.ErrUnavailable)
	}
	if len(waits.failures) > 1 {
		t.Errorf("%d calls waited for Redis", len(waits.failures))
	}
	equal(t, "bypassed", c.Stats().Levels[1].Bypassed, true)
	server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "recovery with no caller's help", func() bool { return !c.Stats().Levels[1].Bypassed })
	holds(t, c, "k", "v")
}

func TestAFullRedisKeepsItsHitsAndItsLeases(t *testing.T) {
	for _, policy := range []cachecore.FailurePolicy{cachecore.Bypass, cachecore.Fail} {
		server := testenv.StartRedis(t, "--maxmemory-policy", "noeviction")
		o := options{Store: cachecore.Redis(server.Client(t), cachecore.RedisOptions{OnFailure: policy})}
		a, b := open(t, o), open(t, o)
		ok(t, a.Set(ctx, "stored", "v", 0))
		ok(t, server.Client(t).ConfigSet(ctx, "maxmemory", "1").Err())
		for _, key := range numbered(10) {
			yields(t, a, key, constant("loaded"), "loaded")
		}
		yields(t, a, "stored", failing, "v")
		g := newGate()
		calls := herdOn(t, []*cache{a, b}, g)
		g.endAll(calls, constant("loaded"))
		allReturn(t, calls, "loaded")
	}
}

func TestACallerGetsItsValueWhenOnlyStoringFails(t *testing.T) {
	server := testenv.StartRedis(t)
	var heard reports
	c := open(t, options{
		Store:        cachecore.Redis(server.Client(t), cachecore.RedisOptions{OnFailure: cachecore.Fail}),
		MaxValueSize: 10, OnError: heard.add,
	})
	for value, cause := range map[string]error{"far too large": cachecore.ErrValueTooLarge, "\xff": cachecore.ErrEncode} {
		result, err := c.Fetch(ctx, "k", constant(value), 0)
		ok(t, err)
		equal(t, "value", result.Value, value)
		is(t, result.Err, cause)
		equal(t, "reports", heard.count(cause), 1)
		holds(t, c, "k", missing)
	}
	yields(t, c, "k", func(context.Context, *load) (string, error) { server.Kill(); return "v", nil }, "v")
	equal(t, "reports", heard.count(cachecore.ErrUnavailable), 1)
}

func TestAFailingOriginIsAskedLessAndLessWhileAStaleValueIsServed(t *testing.T) {
	for name, h := range map[string]herd{
		"while revalidating": {StaleWhileRevalidate: time.Hour},
		"if error":           {StaleIfError: time.Hour},
		"refresh ahead":      {RefreshAhead: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, options{Herd: h}, func(t *testing.T, c *cache) {
				ok(t, c.Set(ctx, "k", "old", 10*time.Minute))
				elapse(10*time.Minute - h.RefreshAhead/15)
				for range 6000 {
					result, err := c.Fetch(ctx, "k", failing, 0)
					ok(t, err)
					equal(t, "value", result.Value, "old")
					equal(t, "the cause is given", errors.Is(result.Err, errOrigin), h.StaleIfError > 0)
					elapse(10 * time.Millisecond)
				}
				if loads := c.Stats().Loads; loads < 8 || loads > 25 {
					t.Errorf("%d loads in a minute", loads)
				}
				elapse(15 * time.Second)
				<-getSet(c, "k", constant("new")).done
				elapse(0)
				holds(t, c, "k", "new")
			})
		})
	}
}

func TestBackingOffNeverHoldsUpAKeyWithNothingToServe(t *testing.T) {
	bubble(t, options{Herd: herd{StaleIfError: time.Hour}}, func(t *testing.T, c *cache) {
		ok(t, c.Set(ctx, "k", "old", time.Second))
		elapse(time.Minute)
		for range 5 {
			yields(t, c, "k", failing, "old")
		}
		ok(t, c.Invalidate(ctx, "k"))
		yields(t, c, "k", constant("new"), "new")
	})
}
