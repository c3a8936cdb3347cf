package cachecore_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

// batchLog is a loader that notes the keys of each call, and gives them the call's number.
type batchLog struct {
	mu    sync.Mutex
	calls [][]string
	// judge, unless nil, may fail a key.
	judge func(ctx context.Context, call int, key string) error
}

func (b *batchLog) load(ctx context.Context, loads []*load) (map[string]string, error) {
	var keys []string
	for _, l := range loads {
		keys = append(keys, l.Key)
	}
	b.mu.Lock()
	b.calls = append(b.calls, keys)
	call := len(b.calls)
	b.mu.Unlock()
	for _, l := range loads {
		if b.judge != nil {
			l.Err = b.judge(ctx, call, l.Key)
		}
	}
	return allAre(strconv.Itoa(call))(ctx, loads)
}

func (b *batchLog) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return fmt.Sprint(b.calls)
}

func TestOneKeysErrorLeavesTheRestOfItsBatchStored(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for _, inHub := range []bool{false, true} {
		o := options{Store: twoLevels(client), Herd: herd{StaleIfError: time.Hour, LeaseTTL: time.Hour}}
		view, other := openView(t, inHub, o), openView(t, inHub, o)
		ok(t, view.Set(ctx, "stale", "old", time.Millisecond))
		testenv.Eventually(t, "expiry", func() bool { _, found, _ := view.Get(ctx, "stale"); return !found })
		judge := func(_ context.Context, loads map[string]*load) (map[string]string, error) {
			for key, l := range loads {
				l.Err = map[string]error{"bad": errOrigin, "stale": errOrigin, "gone": cachecore.ErrNotFound}[key]
			}
			return map[string]string{"good": "v", "bad": "ignored", "gone": "ignored"}, nil
		}
		results, failures := view.FetchMany(ctx, []string{"good", "bad", "stale", "gone", "omitted", "good"}, judge, 0)
		equal(t, "keys", fmt.Sprint(slices.Sorted(maps.Keys(results)), len(failures)), "[good stale] 3")
		equal(t, "values", results["good"].Value+results["stale"].Value, "vold")
		is(t, results["stale"].Err, errOrigin)
		is(t, failures["bad"], errOrigin)
		is(t, failures["gone"], cachecore.ErrNotFound)
		is(t, failures["omitted"], cachecore.ErrNotFound)

		equal(t, "in Redis", must(other.Lookup(ctx, "good")).Value, "v")
		values, err := other.GetSetMany(ctx, []string{"good", "bad"}, judge, 0) // the lease of "bad" is free
		equal(t, "the loader's own error", err, errOrigin)
		equal(t, "values", fmt.Sprint(values), "map[good:v]")
	}
}

func TestTheErrorOfAWholeCallIsThatOfEachKey(t *testing.T) {
	c := open(t, options{})
	ok(t, c.Set(ctx, "held", "v", 0))
	broken := func(context.Context, []*load) (map[string]string, error) { return nil, errOrigin }
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for want, ctx := range map[error]context.Context{errOrigin: ctx, context.Canceled: ended} {
		results, failures := c.FetchMany(ctx, []string{"a", "held", "b"}, broken, 0)
		equal(t, "held", results["held"].Value, "v")
		is(t, failures["a"], want)
		is(t, failures["b"], want)
	}
	_, failures := c.FetchMany(ctx, []string{"held", ""}, broken, 0)
	is(t, failures["held"], cachecore.ErrInvalidKey)
	_, failures = openView(t, true, options{}).FetchMany(ctx, []string{"a"}, nil, 0)
	is(t, failures["a"], cachecore.ErrNilLoader)
}

func TestRetriesAskOnlyForTheKeysThatFailedAndLoseNoOther(t *testing.T) {
	for name, c := range map[string]struct {
		third func(context.Context) error
		want  error
	}{
		"success": {func(context.Context) error { return nil }, nil},
		"failure": {func(context.Context) error { return errOrigin }, errOrigin},
		"panic":   {func(context.Context) error { panic(errOrigin) }, errOrigin},
		"hang":    {func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }, cachecore.ErrLoadTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, options{Herd: herd{Retries: 2}}, func(t *testing.T, cache *cache) {
				origin := batchLog{judge: func(ctx context.Context, call int, key string) error {
					if call == 3 {
						return c.third(ctx)
					} else if strconv.Itoa(call) < key {
						return errOrigin
					}
					return nil
				}}
				_, failures := cache.FetchMany(ctx, []string{"3", "1", "2"}, origin.load, 0)
				is(t, failures["3"], c.want)
				equal(t, "calls", origin.String(), "[[3 1 2] [3 2] [3]]")
				holds(t, cache, "1", "1")
				holds(t, cache, "2", "2")
				equal(t, "a failed load", cache.Stats().LoadFailures == 1, c.want != nil)
			})
		})
	}
}

func boundGets(t *testing.T, b *cachecore.BoundBatch[string], want string, keys ...string) {
	t.Helper()
	for _, key := range keys {
		equal(t, "Get "+key, must(b.Get(ctx, key)), want)
		synctest.Wait()
	}
}

func TestRefreshesOfSeparateCallsShareOneBatch(t *testing.T) {
	for name, h := range map[string]herd{"stale": {StaleWhileRevalidate: time.Hour}, "ahead": {RefreshAhead: time.Hour}} {
		t.Run(name, func(t *testing.T) {
			bubble(t, options{Herd: h}, func(t *testing.T, c *cache) {
				var origin batchLog
				b := must(c.BindBatch(origin.load, time.Minute, cachecore.BatchOptions{MaxRefreshKeys: 3}))
				must(b.GetMany(ctx, []string{"a", "b", "c", "d", "e"}))
				elapse(map[string]time.Duration{"stale": time.Minute, "ahead": 50 * time.Second}[name])
				boundGets(t, b, "1", "a", "b", "a")
				must(b.GetMany(ctx, []string{"c", "d"}))
				synctest.Wait()
				boundGets(t, b, "1", "e")
				equal(t, "a full batch goes at once", origin.String(), "[[a b c d e] [a b c]]")
				elapse(100 * time.Millisecond)
				equal(t, "the rest after the window", origin.String(), "[[a b c d e] [a b c] [d e]]")
				boundGets(t, b, "2", "a", "b", "c")
				boundGets(t, b, "3", "d", "e")
			})
		})
	}
}

func TestAGatheredRefreshHoldsUpNoCallerAndNotClose(t *testing.T) {
	bubble(t, options{Herd: herd{RefreshAhead: time.Second}}, func(t *testing.T, c *cache) {
		var origin batchLog
		b := must(c.BindBatch(origin.load, time.Minute, cachecore.BatchOptions{RefreshWindow: time.Hour}))
		must(b.GetMany(ctx, []string{"expires", "invalidated"}))
		elapse(time.Minute - time.Second)
		boundGets(t, b, "1", "expires", "invalidated")
		elapse(time.Second)
		began := time.Now()
		ok(t, c.Invalidate(ctx, "invalidated"))
		boundGets(t, b, "2", "invalidated")
		boundGets(t, b, "3", "expires")
		boundGets(t, b, "2", "invalidated")
		equal(t, "waited", time.Since(began), 0)

		elapse(time.Minute - time.Second)
		boundGets(t, b, "3", "expires")
		ok(t, c.Close())
		synctest.Wait()
		equal(t, "loads", c.Stats().Loads, 3)
	})
}

func TestRefreshesShareABatchThroughRedis(t *testing.T) {
	c := replica(t, testenv.StartRedis(t).Addr, func(o *options) { o.Herd.StaleWhileRevalidate = time.Hour })
	var origin batchLog
	b := must(c.BindBatch(origin.load, 0, cachecore.BatchOptions{RefreshWindow: time.Hour, MaxRefreshKeys: 200}))
	for i := range 200 {
		ok(t, c.Set(ctx, strconv.Itoa(i), "old", time.Millisecond))
	}
	testenv.Eventually(t, "expiry", func() bool { return peek(t, c, "199") == missing })
	for i := range 200 {
		equal(t, "meanwhile", must(b.Get(ctx, strconv.Itoa(i))), "old")
	}
	testenv.Eventually(t, "the refresh", func() bool { return c.Flights() == 0 })
	holds(t, c, "0", "1")
	holds(t, c, "199", "1")
}

func TestBindBatchRefusesBadInput(t *testing.T) {
	c := open(t, options{})
	_, err := c.BindBatch(nil, 0, cachecore.BatchOptions{})
	is(t, err, cachecore.ErrNilLoader)
	_, err = c.BindBatch(allAre("v"), 0, cachecore.BatchOptions{RefreshWindow: -1})
	is(t, err, cachecore.ErrInvalidOptions)
	_, err = must(c.BindBatch(allAre("v"), 0, cachecore.BatchOptions{})).Get(ctx, "")
	is(t, err, cachecore.ErrInvalidKey)
}
