package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cachetier/cachetier/cachecore"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func shout(_ context.Context, load *cachecore.Load[string]) (string, error) {
	fmt.Println("loading", load.Key)
	return strings.ToUpper(load.Key), nil
}

func Example() {
	cache := must(cachecore.New(cachecore.Options[string]{}))
	defer cache.Close()

	fmt.Println(cache.GetSet(ctx, "tea", shout, time.Minute))
	fmt.Println(cache.GetSet(ctx, "tea", shout, time.Minute))
	fmt.Println(cache.Stats().Hits, "hit")
	// Output:
	// loading tea
	// TEA <nil>
	// TEA <nil>
	// 1 hit
}

func ExampleLoad() {
	cache := must(cachecore.New(cachecore.Options[string]{}))
	defer cache.Close()

	result := must(cache.Fetch(ctx, "price/tea", func(_ context.Context, load *cachecore.Load[string]) (string, error) {
		load.Lifetime, load.Tags = time.Hour, []string{"prices"}
		return "3.50", nil
	}, 0))
	fmt.Println(result.Value, result.Source == cachecore.Loaded, result.TTL.Round(time.Hour))

	check(cache.InvalidateTag(ctx, "prices"))
	fmt.Println(cache.Contains(ctx, "price/tea"))
	// Output:
	// 3.50 true 1h0m0s
	// false <nil>
}

func ExampleCache_Set() {
	cache := must(cachecore.New(cachecore.Options[int]{}))
	defer cache.Close()

	check(cache.Set(ctx, "a", 1, 0))
	check(cache.Set(ctx, "b", 2, time.Minute))
	fmt.Println(cache.Get(ctx, "a"))
	fmt.Println(cache.Scan(ctx, 0, 100))
	check(cache.Invalidate(ctx, "a"))
	fmt.Println(cache.Get(ctx, "a"))
	fmt.Println(cache.ContainsValue(func(n int) bool { return n == 2 }))
	check(cache.Clear(ctx))
	fmt.Println(cache.Contains(ctx, "b"))
	// Output:
	// 1 true <nil>
	// [a b] 0 <nil>
	// 0 false <nil>
	// true <nil>
	// false <nil>
}

func ExampleCache_Refresh() {
	cache := must(cachecore.New(cachecore.Options[string]{}))
	defer cache.Close()

	check(cache.Set(ctx, "tea", "old", 0))
	fmt.Println(cache.Refresh(ctx, "tea", shout, 0))
	// Output:
	// loading tea
	// TEA <nil>
}

func ExampleCache_GetSetMany() {
	cache := must(cachecore.New(cachecore.Options[int]{}))
	defer cache.Close()

	check(cache.Set(ctx, "one", 1, 0))
	fmt.Println(
		cache.GetSetMany(
			ctx,
			[]string{"one", "two", "many"},
			func(_ context.Context, loads []*cachecore.Load[int]) (map[string]int, error) {
				fmt.Println("loading", len(loads), "keys")
				return map[string]int{"two": 2}, nil
			},
			time.Minute,
		),
	)
	// Output:
	// loading 2 keys
	// map[one:1 two:2] <nil>
}

func ExampleCache_Bind() {
	cache := must(cachecore.New(cachecore.Options[string]{}))
	defer cache.Close()
	shouts := must(cache.Bind(shout, time.Minute))

	fmt.Println(shouts.Get(ctx, "tea"))
	fmt.Println(shouts.Future(ctx, "tea").Wait())
	done := make(chan string)
	shouts.Callback(ctx, "tea", func(value string, _ error) { done <- value })
	fmt.Println(<-done)
	// Output:
	// loading tea
	// TEA <nil>
	// TEA <nil>
	// TEA
}

func ExampleMemory() {
	cache := must(cachecore.New(cachecore.Options[[]byte]{
		Store: cachecore.Memory(cachecore.MemoryOptions{MaxBytes: 1 << 20, TTL: 20 * time.Minute, Sliding: true}),
	}))
	defer cache.Close()

	fmt.Println(cache.Set(ctx, "session", make([]byte, 100), 0))
	fmt.Println(errors.Is(cache.Set(ctx, "film", make([]byte, 2<<20), 0), cachecore.ErrValueTooLarge))
	// Output:
	// <nil>
	// true
}

func ExamplePassThrough() {
	cache := must(cachecore.New(cachecore.Options[string]{Store: cachecore.PassThrough()}))
	defer cache.Close()

	must(cache.GetSet(ctx, "tea", shout, 0))
	must(cache.GetSet(ctx, "tea", shout, 0))
	// Output:
	// loading tea
	// loading tea
}

func ExampleRedis() {
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer client.Close()
	cache := must(cachecore.New(cachecore.Options[*wrapperspb.StringValue]{
		Store: cachecore.Redis(
			client,
			cachecore.RedisOptions{Prefix: "menu", Compression: cachecore.Zstd, OnFailure: cachecore.Fail},
		),
		Codec: cachecore.Protobuf[*wrapperspb.StringValue](),
	}))
	defer cache.Close()

	check(cache.Set(ctx, "today", wrapperspb.String("soup"), time.Hour))
	fmt.Println(must(cache.Lookup(ctx, "today")).Value.GetValue(), client.Exists(ctx, "menu:today").Val())
	// Output: soup 1
}

func ExampleComposite() {
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer client.Close()
	options := cachecore.Options[string]{
		Store: cachecore.Composite(
			cachecore.Memory(cachecore.MemoryOptions{MaxEntries: 1000}),
			cachecore.Redis(client, cachecore.RedisOptions{Prefix: "drinks"}),
		),
		Codec:   cachecore.Raw[string](),
		Channel: cachecore.ChannelOptions{Client: client, Name: "drinks"},
	}
	// These two would usually be in different processes.
	here, there := must(cachecore.New(options)), must(cachecore.New(options))
	defer here.Close()
	defer there.Close()

	check(here.Set(ctx, "tea", "green", 0))
	fmt.Println("level", must(there.Lookup(ctx, "tea")).Level)
	fmt.Println("level", must(there.Lookup(ctx, "tea")).Level)
	check(here.Set(ctx, "tea", "black", 0))
	fmt.Println(there.Get(ctx, "tea"))
	// Output:
	// level 1
	// level 0
	// black true <nil>
}

func ExampleHerdOptions_negativeCaching() {
	cache := must(cachecore.New(cachecore.Options[string]{Herd: cachecore.HerdOptions{NegativeTTL: time.Minute}}))
	defer cache.Close()

	for range 2 {
		_, err := cache.GetSet(ctx, "unicorn", func(context.Context, *cachecore.Load[string]) (string, error) {
			fmt.Println("searching")
			return "", cachecore.ErrNotFound
		}, 0)
		fmt.Println(err)
	}
	// Output:
	// searching
	// cachecore: not found
	// cachecore: not found
}

func ExampleHerdOptions_retriesAndStaleIfError() {
	cache := must(cachecore.New(cachecore.Options[string]{
		Herd: cachecore.HerdOptions{Retries: 1, RetryBackoff: time.Millisecond, StaleIfError: time.Hour},
	}))
	defer cache.Close()

	check(cache.Set(ctx, "rate", "1.08", time.Nanosecond))
	result := must(cache.Fetch(ctx, "rate", func(context.Context, *cachecore.Load[string]) (string, error) {
		fmt.Println("trying")
		return "", errors.New("the bank is down")
	}, time.Minute))
	fmt.Println(result.Value, result.Stale, result.Err)
	// Output:
	// trying
	// trying
	// 1.08 true the bank is down
}

func ExampleHerdOptions_backgroundRefresh() {
	cache := must(cachecore.New(cachecore.Options[string]{
		Herd: cachecore.HerdOptions{RefreshAhead: 10 * time.Second, StaleWhileRevalidate: time.Hour, TTLJitter: 0.1},
	}))
	defer cache.Close()

	check(cache.Set(ctx, "rate", "1.08", time.Nanosecond))
	replacing := make(chan string)
	fmt.Println(cache.GetSet(ctx, "rate", func(_ context.Context, load *cachecore.Load[string]) (string, error) {
		replacing <- *load.Previous
		return "1.09", nil
	}, time.Minute))
	fmt.Println("now replacing", <-replacing)
	// Output:
	// 1.08 <nil>
	// now replacing 1.08
}

func ExampleLeases() {
	cache := must(cachecore.New(cachecore.Options[string]{}))
	defer cache.Close()

	_, token, err := cache.Leases().Acquire(ctx, "report")
	check(err)
	check(cache.Invalidate(ctx, "report"))
	fmt.Println(cache.Leases().Fill(ctx, "report", token, "out of date", time.Hour))
	// Output: cachecore: the lease was revoked or ran out
}

// decimal is a codec of the user's own.
type decimal struct{}

func (decimal) Encode(n int) ([]byte, error)    { return []byte(strconv.Itoa(n)), nil }
func (decimal) Decode(data []byte) (int, error) { return strconv.Atoi(string(data)) }

func ExampleCache_Update() {
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer client.Close()
	cache := must(
		cachecore.New(cachecore.Options[int]{Store: cachecore.Redis(client, cachecore.RedisOptions{}), Codec: decimal{}}),
	)
	defer cache.Close()

	check(cache.Set(ctx, "visits", 41, 0))
	check(cache.Update(ctx, []string{"visits"}, func(slots map[string]*cachecore.Slot[int]) error {
		slots["visits"].Replace(slots["visits"].Value + 1)
		return nil
	}))
	fmt.Println(cache.Get(ctx, "visits"))
	// Output: 42 true <nil>
}
