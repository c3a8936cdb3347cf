package cachecore_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

// heat reads key until it has a shortcut. In a bubble time stands still, so the sampler soon leaves reads out.
func heat(t *testing.T, c *cache, key string) {
	t.Helper()
	for range 5000 {
		c.Peek(key)
	}
	equal(t, key+" has a shortcut", c.HasShortcut(key), true)
}

func TestAHotKeyShowsEveryChangeAtOnce(t *testing.T) {
	for name, change := range map[string]struct {
		apply func(*cache) error
		want  string
	}{
		"Set":           {func(c *cache) error { return c.Set(ctx, "k", "new", time.Hour) }, "new"},
		"Invalidate":    {func(c *cache) error { return c.Invalidate(ctx, "k") }, missing},
		"InvalidateTag": {func(c *cache) error { return c.InvalidateTag(ctx, "t") }, missing},
		"Clear":         {func(c *cache) error { return c.Clear(ctx) }, missing},
		"expiry":        {func(*cache) error { time.Sleep(time.Minute); return nil }, missing},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := open(t, options{Store: memory()})
				ok(t, c.Set(ctx, "k", "old", time.Minute, "t"))
				heat(t, c, "k")
				ok(t, change.apply(c))
				for range 5000 { // past those that the sampler takes
					holds(t, c, "k", change.want)
					equal(t, "in a run", append(c.PeekRun(nil, []string{"k"}), missing)[0], change.want)
				}
			})
		})
	}
}

func TestAnEvictedKeyLosesItsShortcut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, memoryWith(cachecore.MemoryOptions{MaxEntries: 10}))
		ok(t, c.Set(ctx, "k", "v", 0))
		heat(t, c, "k")
		for i := 0; ; i++ {
			if held, err := c.Contains(ctx, "k"); err != nil || !held {
				ok(t, err)
				break
			}
			ok(t, c.Set(ctx, fmt.Sprint(i%100), "v", 0))
			synctest.Wait()
		}
		equal(t, "has a shortcut", c.HasShortcut("k"), false)
	})
}

func TestPeekKeepsNoReferenceToItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, options{Store: memory()})
		ok(t, c.Set(ctx, "a", "v", 0))
		buffer := []byte("a")
		heat(t, c, unsafe.String(&buffer[0], 1))
		buffer[0] = 'b'
		equal(t, "a has a shortcut still", c.HasShortcut("a"), true)
	})
}

func TestBusyReadersNeverGetAValueFromBeforeAWrite(t *testing.T) {
	c := open(t, options{Store: memory()})
	var written atomic.Int64
	var readers sync.WaitGroup
	reading, stop := context.WithCancel(ctx)
	defer readers.Wait()
	defer stop()
	for range 3 {
		readers.Go(func() {
			for reading.Err() == nil {
				least := written.Load()
				for _, value := range c.PeekRun(nil, slices.Repeat([]string{"k"}, 40)) {
					if got, _ := strconv.ParseInt(value, 10, 64); got < least {
						t.Errorf("read %d after the write of %d", got, least)
						return
					}
				}
			}
		})
	}
	for i := range int64(100) {
		ok(t, c.Set(ctx, "k", fmt.Sprint(i), 0))
		written.Store(i)
		testenv.Eventually(t, "a shortcut", func() bool { return c.HasShortcut("k") || t.Failed() })
	}
}

func TestPeekRunStopsAtTheFirstKeyThatPeekWouldNotFind(t *testing.T) {
	c := open(t, options{Store: memory(), Herd: herd{NegativeTTL: time.Hour}})
	keys := make([]string, 40)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
		ok(t, c.Set(ctx, keys[i], keys[i], 0))
	}
	_, err := c.GetSet(
		ctx,
		"known to be absent",
		func(context.Context, *load) (string, error) { return "", cachecore.ErrNotFound },
		0,
	)
	is(t, err, cachecore.ErrNotFound)
	for _, gap := range []string{"unknown", "known to be absent"} {
		for at := range len(keys) + 1 {
			before := c.Stats().Hits
			got := c.PeekRun([]string{"earlier"}, slices.Insert(slices.Clone(keys), at, gap))
			equal(t, "values", fmt.Sprint(got), fmt.Sprint(append([]string{"earlier"}, keys[:at]...)))
			equal(t, "hits", c.Stats().Hits-before, uint64(at))
		}
	}
	ok(t, c.Close())
	equal(t, "values after Close", len(c.PeekRun(nil, keys)), 0)
}
