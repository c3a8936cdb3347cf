package cachecore_test

import (
	"context"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

// loadsOf asks two processes twice each for a value, as caches and as hubs, and expects as many loads of each pair.
func loadsOf[V any](t *testing.T, name string, value V, codec cachecore.Codec[V], want int) {
	t.Run(name, func(t *testing.T) {
		client := testenv.StartRedis(t).Client(t)
		for _, inHub := range []bool{false, true} {
			loads := 0
			for range 2 {
				view := openView(t, inHub, cachecore.Options[V]{Store: twoLevels(client), Codec: codec})
				for range 2 {
					got, err := view.GetSet(ctx, "k", func(context.Context, string, *cachecore.Load[V]) (V, error) {
						loads++
						return value, nil
					}, time.Hour)
					ok(t, err)
					equal(t, "the same value", reflect.DeepEqual(got, value), true)
				}
			}
			equal(t, "loads", loads, want)
		}
	})
}

func openView[V any](t *testing.T, inHub bool, o cachecore.Options[V]) *cachecore.View[string, V] {
	if !inHub {
		return must(cachecore.WithKeys(open(t, o), func(key string) string { return key }))
	}
	hub := must(cachecore.NewHub(cachecore.HubOptions{Store: o.Store, Herd: o.Herd, OnError: o.OnError}))
	t.Cleanup(func() { _ = hub.Close() })
	return must(cachecore.OpenView(hub, cachecore.ViewOptions[string, V]{Name: "v", Codec: o.Codec}))
}

func TestAnEmptyResultIsStoredAndANilPointerIsNot(t *testing.T) {
	loadsOf[[]string](t, "nil slice", nil, nil, 1)
	loadsOf(t, "nil bytes", nil, cachecore.Raw[[]byte](), 1)
	loadsOf[map[string]int](t, "nil map", nil, nil, 1)
	loadsOf(t, "empty slice", []string{}, nil, 1)
	loadsOf(t, "empty map", map[string]int{}, nil, 1)
	loadsOf(t, "empty string", "", cachecore.Raw[string](), 1)
	loadsOf(t, "zero struct", account{}, nil, 1)
	loadsOf[*product](t, "nil pointer", nil, nil, 4)
	loadsOf[any](t, "nil interface", nil, nil, 4)
}

func TestAnEmptyResultHasItsLifetimeTagsAndStaleWindow(t *testing.T) {
	for negativeTTL, lifetime := range map[time.Duration]time.Duration{0: time.Hour, time.Minute: time.Minute} {
		for _, inHub := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				h := herd{NegativeTTL: negativeTTL, StaleIfError: time.Hour}
				view := openView(t, inHub, cachecore.Options[[]string]{Herd: h})
				fetch := func(failure error) (cachecore.Result[[]string], error) {
					return view.Fetch(ctx, "k", func(_ context.Context, _ string, l *cachecore.Load[[]string]) ([]string, error) {
						l.Tags = []string{"t"}
						return nil, failure
					}, time.Hour)
				}
				equal(t, "lifetime", must(fetch(nil)).TTL, lifetime)
				ok(t, view.InvalidateTag(ctx, "t"))
				equal(t, "after its tag", must(fetch(nil)).Source, cachecore.Loaded)
				elapse(lifetime)
				stale, _ := fetch(errOrigin)
				equal(t, "stands in", stale.Stale, negativeTTL == 0)
			})
		}
	}
}

// Every release reads the kind Nil as the zero value, without its codec.
func TestAnEmptyResultIsStoredAsTheKindNil(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	c := open(t, cachecore.Options[[]string]{Store: shared(client)})
	noRows := func(context.Context, []*cachecore.Load[[]string]) (map[string][]string, error) {
		return map[string][]string{"k": nil}, nil
	}
	_, err := c.GetSetMany(ctx, []string{"k"}, noRows, 0)
	ok(t, err)
	stored, err := client.Get(ctx, "p:k").Result()
	ok(t, err)
	equal(t, "compression, kind, durations and tags", stored[20:], "\x00\x01\x00\x00\x00\x00\x00")
}
