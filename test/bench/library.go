package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Yiling-J/theine-go"
	"github.com/dgraph-io/ristretto/v2"
	rediscache "github.com/go-redis/cache/v9"
	"github.com/maypok86/otter/v2"
	"github.com/redis/rueidis"
	"github.com/redis/rueidis/rueidisaside"
	"github.com/viccon/sturdyc"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

var (
	ctx       = context.Background()
	value100  = strings.Repeat("v", 100)
	errLoaded = errors.New("a key that should be stored was loaded")
)

func must[V any](value V, err error) V {
	if err != nil {
		panic(err)
	}
	return value
}

func closing[V any](t testenv.T, o cachecore.Options[V]) *cachecore.Cache[V] {
	c := must(cachecore.New(o))
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func noLoad(context.Context, *cachecore.Load[string]) (string, error) { return "", errLoaded }

func keyNames(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	return keys
}

const drawCount = 1 << 18

func zipf(keys []string) []string {
	draws, z := make([]string, drawCount), rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, uint64(len(keys)-1))
	for i := range draws {
		draws[i] = keys[z.Uint64()]
	}
	return draws
}

var hitUnits = []string{"ns/op", "allocs/op"}

// reading has goroutines for each core read the draws, each from a place of its own. A miss ends the run.
func reading(name string, goroutines int, draws []string, hit func(key string) bool) contender {
	return contender{name, func() []float64 {
		result := testing.Benchmark(func(b *testing.B) {
			b.SetParallelism(goroutines)
			b.RunParallel(func(pb *testing.PB) {
				for i := rand.IntN(drawCount); pb.Next(); i++ {
					if !hit(draws[i%drawCount]) {
						panic(name + " missed")
					}
				}
			})
		})
		return []float64{float64(result.T.Nanoseconds()) / float64(result.N), float64(result.AllocsPerOp())}
	}}
}

func ourHits(t testenv.T, name string, keys []string) contender {
	c := closing(t, cachecore.Options[string]{Store: cachecore.Memory(cachecore.MemoryOptions{MaxEntries: 2 * len(keys)})})
	for _, key := range keys {
		testenv.OK(t, c.Set(ctx, key, value100, time.Hour))
	}
	return reading(name, 1, zipf(keys), func(key string) bool {
		_, err := c.GetSet(ctx, key, noLoad, time.Hour)
		return err == nil
	})
}

func libraryHits(t testenv.T, r *results) {
	const size = 100_000
	keys := keyNames("key:", size)
	o := otter.Must(&otter.Options[string, string]{
		MaximumSize: 2 * size, ExpiryCalculator: otter.ExpiryWriting[string, string](time.Hour),
	})
	ri := must(ristretto.NewCache(&ristretto.Config[string, string]{
		NumCounters: 20 * size, MaxCost: 2 * size, BufferItems: 64, IgnoreInternalCost: true,
	}))
	th := must(theine.NewBuilder[string, string](2 * size).Build())
	st := sturdyc.New[string](2*size, 64, time.Hour, 10)
	t.Cleanup(func() { o.StopAllGoroutines(); ri.Close(); th.Close() })
	for _, key := range keys {
		o.Set(key, value100)
		ri.SetWithTTL(key, value100, 1, time.Hour)
		ri.Wait()
		th.SetWithTTL(key, value100, 1, time.Hour)
		st.Set(key, value100)
	}
	peer := func(name string, get func(string) (string, bool)) contender {
		return reading(name, 1, zipf(keys), func(key string) bool { _, ok := get(key); return ok })
	}
	r.compare(comparison{"Library hit", hitUnits, true, 1}, ourHits(t, us, keys),
		peer("otter", o.GetIfPresent), peer("ristretto", ri.Get), peer("theine", th.Get), peer("sturdyc", st.Get))
}

// twoLevels reads nine hot keys, and then one of so many cold ones that it has left memory by its next turn.
func twoLevels(t testenv.T, r *results) {
	const hot, cold, memoryEntries = 1000, 200_000, 5000
	server := testenv.StartRedis(t)
	client := server.Client(t)
	hotKeys, coldKeys := keyNames("hot:", hot), keyNames("cold:", cold)
	ours := closing(t, cachecore.Options[string]{
		Store: cachecore.Composite(
			cachecore.Memory(cachecore.MemoryOptions{MaxEntries: memoryEntries}),
			cachecore.Redis(client, cachecore.RedisOptions{Prefix: "ours"}),
		),
		Codec: cachecore.Raw[string](), Channel: cachecore.ChannelOptions{Client: client, Name: "ours"},
	})
	theirs := rediscache.New(&rediscache.Options{
		Redis: client, LocalCache: rediscache.NewTinyLFU(memoryEntries, time.Hour),
	})
	aside := must(rueidisaside.NewClient(rueidisaside.ClientOption{ClientOption: rueidis.ClientOption{
		InitAddress: []string{server.Addr}, CacheSizeEachConn: memoryEntries * 500,
	}}))
	t.Cleanup(aside.Close)

	all, pipe := slices.Concat(hotKeys, coldKeys), client.Pipeline()
	for _, key := range all {
		pipe.Set(ctx, key, value100, time.Hour)
	}
	must(pipe.Exec(ctx))
	for start := 0; start < len(all); start += 1000 {
		must(ours.GetSetMany(ctx, all[start:start+1000], func(
			_ context.Context, loads []*cachecore.Load[string],
		) (map[string]string, error) {
			values := map[string]string{}
			for _, load := range loads {
				values[load.Key] = value100
			}
			return values, nil
		}, time.Hour))
	}
	draws := make([]string, drawCount)
	for i := range draws {
		if i%10 != 0 {
			draws[i] = hotKeys[rand.IntN(hot)]
		}
	}
	mixed := func(name string, getSet func(key string) error) contender {
		var next atomic.Int64
		return reading(name, 16, draws, func(key string) bool {
			if key == "" {
				key = coldKeys[next.Add(1)%cold]
			}
			return getSet(key) == nil
		})
	}
	r.compare(comparison{"Memory over Redis, 90% memory hits", hitUnits, true, 1},
		mixed(us, func(key string) error { _, err := ours.GetSet(ctx, key, noLoad, time.Hour); return err }),
		mixed("go-redis/cache", func(key string) error {
			var got string
			return theirs.Once(&rediscache.Item{
				Key: key, Value: &got, TTL: time.Hour,
				Do: func(*rediscache.Item) (any, error) { return nil, errLoaded },
			})
		}),
		mixed("rueidisaside", func(key string) error {
			_, err := aside.Get(ctx, time.Hour, key, func(context.Context, string) (string, error) { return "", errLoaded })
			return err
		}))
}
