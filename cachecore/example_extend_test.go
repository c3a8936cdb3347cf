package cachecore_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cachetier/cachetier/cachecore"
)

// folder is a level on disk, with a file for each key. It leaves expired files to a job that cleans up.
type folder string

func (f folder) path(key string) string {
	return filepath.Join(string(f), fmt.Sprintf("%x", sha256.Sum256([]byte(key))))
}

func (f folder) Get(_ context.Context, key string) ([]byte, bool, error) {
	value, err := os.ReadFile(f.path(key))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	}
	return value, err == nil, err
}

func (f folder) Set(_ context.Context, key string, value []byte, _ time.Duration) error {
	draft, err := os.CreateTemp(string(f), "draft")
	if err != nil {
		return err
	}
	_, err = draft.Write(value)
	if err = errors.Join(err, draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), f.path(key))
}

func (f folder) Delete(_ context.Context, key string) error { return os.RemoveAll(f.path(key)) }

func ExampleCustom() {
	dir := must(os.MkdirTemp("", "cache"))
	defer func() { check(os.RemoveAll(dir)) }()

	for range 2 { // as if the program ran twice
		cache := must(cachecore.New(cachecore.Options[string]{Store: cachecore.Composite(
			cachecore.Memory(cachecore.MemoryOptions{}),
			cachecore.Custom(folder(dir), cachecore.CustomOptions{}),
		)}))
		result := must(cache.Fetch(ctx, "tea", shout, time.Hour))
		fmt.Println(result.Value, "from level", result.Level)
		check(cache.Close())
	}
	// Output:
	// loading tea
	// TEA from level -1
	// TEA from level 1
}

func ExampleWithKeys() {
	type point struct{ x, y int }
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer func() { check(client.Close()) }()
	cache := must(cachecore.New(cachecore.Options[int]{
		Store: cachecore.Redis(client, cachecore.RedisOptions{Prefix: "areas"}),
	}))
	defer func() { check(cache.Close()) }()
	areas := must(cachecore.WithKeys(cache, func(p point) string { return fmt.Sprintf("%dx%d", p.x, p.y) }))

	fmt.Println(areas.GetSet(ctx, point{3, 4}, func(_ context.Context, p point, _ *cachecore.Load[int]) (int, error) {
		return p.x * p.y, nil
	}, time.Hour))
	fmt.Println(client.Keys(ctx, "areas:*").Val())
	// Output:
	// 12 <nil>
	// [areas:3x4]
}

func ExampleHub() {
	type user struct{ Name string }
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer func() { check(client.Close()) }()
	hub := must(cachecore.NewHub(cachecore.HubOptions{
		Store: cachecore.Composite(
			cachecore.Memory(cachecore.MemoryOptions{MaxBytes: 64 << 20}),
			cachecore.Redis(client, cachecore.RedisOptions{Prefix: "shop"}),
		),
		Channel: cachecore.ChannelOptions{Client: client, Name: "shop"},
	}))
	defer func() { check(hub.Close()) }()
	users := must(cachecore.OpenView(hub, cachecore.ViewOptions[int, user]{Name: "user", KeyName: strconv.Itoa}))
	prices := must(cachecore.OpenView(hub, cachecore.ViewOptions[string, float64]{Name: "price"}))

	check(users.Set(ctx, 7, user{"guest"}, time.Hour))
	check(prices.Set(ctx, "7", 3.5, time.Hour))
	fmt.Println(users.Get(ctx, 7))
	fmt.Println(prices.Get(ctx, "7"))
	fmt.Println(client.Exists(ctx, "shop:user:7", "shop:price:7").Val(), "entries")
	// Output:
	// {guest} true <nil>
	// 3.5 true <nil>
	// 2 entries
}

func ExampleOptions_levelCodecs() {
	type text = *wrapperspb.StringValue
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer func() { check(client.Close()) }()
	cache := must(cachecore.New(cachecore.Options[text]{
		Store: cachecore.Composite(
			cachecore.Redis(client, cachecore.RedisOptions{Prefix: "compact"}),
			cachecore.Redis(client, cachecore.RedisOptions{Prefix: "readable"}),
		),
		LevelCodecs: map[string]cachecore.Codec[text]{"compact": cachecore.Protobuf[text]()},
	}))
	defer func() { check(cache.Close()) }()

	check(client.Set(ctx, "readable:today", `{"value": "soup"}`, time.Hour).Err())
	for range 2 {
		result := must(cache.Lookup(ctx, "today"))
		fmt.Println(result.Value.GetValue(), "from level", result.Level)
	}
	fmt.Println(strings.HasSuffix(client.Get(ctx, "compact:today").Val(), "\x0a\x04soup"))
	// Output:
	// soup from level 1
	// soup from level 0
	// true
}

func ExampleChannelOptions_bareKeys() {
	client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
	defer func() { check(client.Close()) }()
	neighbour := client.Subscribe(ctx, "menus")
	defer func() { check(neighbour.Close()) }()
	must(neighbour.Receive(ctx))
	cache := must(cachecore.New(cachecore.Options[string]{
		Channel: cachecore.ChannelOptions{Client: client, Name: "menus", BareKeys: true},
	}))
	defer func() { check(cache.Close()) }()

	check(cache.Invalidate(ctx, "lunch"))
	for {
		// The cache's own messages are not text.
		if key := must(neighbour.ReceiveMessage(ctx)).Payload; !strings.HasPrefix(key, "\xff") {
			fmt.Println("the neighbour drops", key)
			break
		}
	}
	// Output: the neighbour drops lunch
}
