package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestMemoryKeepsItsBoundWhenEvictionGetsNoTurn(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const bound, slack = 4 << 20, 1 << 20
	for _, size := range []int{48 << 10, 1 << 20} {
		c, value := open(
			t,
			options{Store: cachecore.Memory(cachecore.MemoryOptions{MaxBytes: bound})},
		), strings.Repeat(
			"x",
			size,
		)
		const writes = 200
		for i := range writes {
			ok(t, c.Set(ctx, fmt.Sprint(i), value, 0))
		}
		held := 0
		for i := range writes {
			if _, found := c.Peek(fmt.Sprint(i)); found {
				held += size
			}
		}
		if held == 0 || held > bound+slack {
			t.Errorf("values of %d bytes: memory holds %d bytes, and its bound is %d", size, held, bound)
		}
	}
}

func TestARefusedLargeReadIsNeitherAMissNorAFailureOfRedis(t *testing.T) {
	errFull := errors.New("no room")
	refusal, large := errFull, strings.Repeat("x", 257<<10)
	c := open(t, options{
		Store: shared(testenv.StartRedis(t).Client(t)), Codec: cachecore.Raw[string](),
		BeforeLargeRead: func(context.Context) error { return refusal },
	})
	ok(t, errors.Join(c.Set(ctx, "large", large, 0), c.Set(ctx, "small", "v", 0)))
	for range 3 {
		_, _, err := c.Get(ctx, "large")
		is(t, err, errFull)
		_, err = c.GetSet(ctx, "large", failing, 0)
		is(t, err, cachecore.ErrOverloaded)
	}
	holds(t, c, "small", "v")
	refusal = nil
	equal(t, "the large value", peek(t, c, "large") == large, true)
}

func TestALoadersContextEndsOnceRedisHasTheValue(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	storing, letGo := trapOn(client).set(t, "settle", false)
	var loaders context.Context
	loading := getSet(open(t, options{Store: shared(client)}), "k", func(ctx context.Context, _ *load) (string, error) {
		loaders = ctx
		return "v", nil
	})
	<-storing
	ok(t, loaders.Err())
	letGo()
	loading.returns(t, "v")
	is(t, loaders.Err(), context.Canceled)
}
