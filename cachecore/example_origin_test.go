package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore"
)

func ExampleHerdOptions_softTimeout() {
	cache := must(cachecore.New(cachecore.Options[string]{
		Herd: cachecore.HerdOptions{StaleIfError: time.Hour, SoftTimeout: 10 * time.Millisecond},
	}))
	defer cache.Close()

	check(cache.Set(ctx, "rate", "1.08", time.Nanosecond))
	result := must(cache.Fetch(ctx, "rate", func(ctx context.Context, _ *cachecore.Load[string]) (string, error) {
		<-ctx.Done() // the bank does not answer
		return "", ctx.Err()
	}, time.Minute))
	fmt.Println(result.Value, result.Stale, errors.Is(result.Err, cachecore.ErrSoftTimeout))
	// Output: 1.08 true true
}

func ExampleCache_GetSet_noRows() {
	orders := must(cachecore.New(cachecore.Options[[]string]{}))
	defer orders.Close()

	for range 2 {
		fmt.Println(orders.GetSet(ctx, "ann", func(context.Context, *cachecore.Load[[]string]) ([]string, error) {
			fmt.Println("querying")
			return nil, nil
		}, time.Minute))
	}
	// Output:
	// querying
	// [] <nil>
	// [] <nil>
}

func ExampleCache_FetchMany() {
	cache := must(cachecore.New(cachecore.Options[int]{}))
	defer cache.Close()

	stock := func(_ context.Context, loads []*cachecore.Load[int]) (map[string]int, error) {
		for _, load := range loads {
			if load.Key == "coffee" {
				load.Err = errors.New("its warehouse is offline")
			}
		}
		return map[string]int{"tea": 12}, nil
	}
	results, failures := cache.FetchMany(ctx, []string{"tea", "coffee", "mate"}, stock, time.Minute)
	fmt.Println(results["tea"].Value)
	fmt.Println(failures)
	// Output:
	// 12
	// map[coffee:its warehouse is offline mate:cachecore: not found]
}

func ExampleCache_BindBatch() {
	cache := must(cachecore.New(cachecore.Options[int]{Herd: cachecore.HerdOptions{StaleWhileRevalidate: time.Hour}}))
	defer cache.Close()
	queries := make(chan []string, 1)
	prices := must(cache.BindBatch(func(_ context.Context, loads []*cachecore.Load[int]) (map[string]int, error) {
		var keys []string
		for _, load := range loads {
			keys = append(keys, load.Key)
		}
		queries <- keys
		return map[string]int{"tea": 4, "coffee": 4}, nil
	}, time.Minute, cachecore.BatchOptions{RefreshWindow: time.Minute, MaxRefreshKeys: 2}))

	for _, key := range []string{"tea", "coffee"} {
		check(cache.Set(ctx, key, 3, time.Nanosecond))
		fmt.Println(prices.Get(ctx, key))
	}
	fmt.Println("one query refreshes", slices.Sorted(slices.Values(<-queries)))
	// Output:
	// 3 <nil>
	// 3 <nil>
	// one query refreshes [coffee tea]
}

func ExampleOptions_onEviction() {
	evictions := make(chan cachecore.Eviction[string], 1)
	cache := must(cachecore.New(cachecore.Options[string]{
		OnEviction: func(e cachecore.Eviction[string]) { evictions <- e },
	}))
	defer cache.Close()

	check(cache.Set(ctx, "report", "draft.pdf", 0))
	check(cache.Set(ctx, "report", "final.pdf", 0))
	e := <-evictions
	fmt.Println(e.Key, e.Value, e.Cause)
	// Output: report draft.pdf replaced
}

func ExampleJSON() {
	type user struct {
		Name    string
		initial rune `json:"-"` // other processes can do without it
		isAdmin bool
	}
	data, _ := cachecore.JSON[user]().Encode(user{Name: "Ann", initial: 'A'})
	fmt.Println(string(data))
	_, err := cachecore.JSON[user]().Encode(user{Name: "Ann", isAdmin: true})
	fmt.Printf("%.61s\n", err)
	// Output:
	// {"Name":"Ann"}
	// JSON would leave out the field isAdmin of cachecore_test.user
}
