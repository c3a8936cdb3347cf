package cachecore_test

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

type eviction = cachecore.Eviction[string]

// evictionLog passes on what OnEviction hears, as text.
type evictionLog chan string

func (l evictionLog) add(e eviction) { l <- fmt.Sprint(e) }

func TestOnEvictionHearsEachCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		heard := make(evictionLog, 10)
		c := open(t, options{OnEviction: heard.add, Herd: herd{NegativeTTL: time.Second}})
		ok(t, c.Set(ctx, "k", "first", 0))
		ok(t, c.Set(ctx, "k", "second", 0))
		ok(t, c.Invalidate(ctx, "k", "absent"))
		ok(t, c.Set(ctx, "k", "third", 0))
		ok(t, c.Clear(ctx))
		ok(t, c.Set(ctx, "k", "fourth", time.Second))
		elapse(time.Second)
		ok(t, c.Set(ctx, "k", "fifth", time.Second))
		notFound := func(context.Context, *load) (string, error) { return "", cachecore.ErrNotFound }
		getSet(c, "absent", notFound).fails(t, cachecore.ErrNotFound)
		elapse(4 * time.Second) // nothing reads the key
		equal(t, "evictions", len(heard), 5)
		for _, want := range []string{
			"{k first 0 replaced}", "{k second 0 invalidated}", "{k third 0 invalidated}", "{k fourth 0 expired}",
			"{k fifth 0 expired}",
		} {
			equal(t, "eviction", <-heard, want)
		}
		ok(t, c.Set(ctx, "k", "last", 0))
		ok(t, c.Close())
		synctest.Wait()
		equal(t, "evictions by Close", len(heard), 0)
	})
}

func TestEachOverflowIsHeardOnceByAFunctionThatUsesTheCache(t *testing.T) {
	var c *cache
	var heard atomic.Uint64
	o := memoryWith(cachecore.MemoryOptions{MaxEntries: 100})
	o.OnEviction = func(e eviction) {
		if e.Cause == cachecore.Overflowed && e.Key == e.Value && c.Invalidate(ctx, e.Key) == nil {
			heard.Add(1)
		}
	}
	c = open(t, o)
	for i := range 20_000 {
		ok(t, c.Set(ctx, strconv.Itoa(i), strconv.Itoa(i), 0))
	}
	testenv.Eventually(t, "every eviction", func() bool {
		level := c.Stats().Levels[0]
		return level.Entries <= 100 && heard.Load() == 20_000-level.Entries && heard.Load() == level.Evictions
	})
}

func TestAPanicInOnEvictionIsReportedAndLosesNoOther(t *testing.T) {
	var heard reports
	bubble(t, options{OnEviction: func(eviction) { panic(errOrigin) }, OnError: heard.add}, func(t *testing.T, c *cache) {
		for range 4 {
			ok(t, c.Set(ctx, "k", "v", 0))
		}
		synctest.Wait()
		equal(t, "reports", heard.count(errOrigin), 3)
	})
}

func TestAnotherProcesssWriteIsAnEviction(t *testing.T) {
	addr, heard := testenv.StartRedis(t).Addr, make(evictionLog, 10)
	c, other := replica(t, addr, func(o *options) { o.OnEviction = heard.add }), replica(t, addr)
	ok(t, c.Set(ctx, "k", "mine", 0))
	ok(t, other.Set(ctx, "k", "theirs", 0))
	equal(t, "eviction", <-heard, "{k mine 0 invalidated}")
}

func TestAViewHearsOnlyItsOwnEvictions(t *testing.T) {
	s, heard := openShop(t, cachecore.HubOptions{}), make(evictionLog, 10)
	view := must(cachecore.OpenView(s.hub, cachecore.ViewOptions[string, string]{Name: "own", OnEviction: heard.add}))
	for _, v := range []*cachecore.View[string, string]{s.notes, view} {
		ok(t, v.Set(ctx, "a:b", fmt.Sprint(v == view), 0))
		ok(t, v.Invalidate(ctx, "a:b"))
	}
	equal(t, "eviction", <-heard, "{a:b true 0 invalidated}")
}
