package cachecore_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

type (
	product     struct{ Name string }
	productLoad = cachecore.Load[*product]
)

type shop struct {
	hub      *cachecore.Hub
	products *cachecore.View[int, *product]
	notes    *cachecore.View[string, string]
}

func openShop(t *testing.T, o cachecore.HubOptions) (s shop) {
	var err error
	s.hub, err = cachecore.NewHub(o)
	ok(t, err)
	t.Cleanup(func() { _ = s.hub.Close() })
	s.products, err = cachecore.OpenView(
		s.hub,
		cachecore.ViewOptions[int, *product]{Name: "product", KeyName: strconv.Itoa},
	)
	ok(t, err)
	s.notes, err = cachecore.OpenView(
		s.hub,
		cachecore.ViewOptions[string, string]{Name: "note", Codec: cachecore.Raw[string]()},
	)
	ok(t, err)
	return s
}

func TestTypesInAHubShareOneSubscriptionAndNoEntries(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for _, store := range []cachecore.Store{twoLevels(client), memory()} {
		o := cachecore.HubOptions{Store: store, Channel: channelOn(client)}
		a, b := openShop(t, o), openShop(t, o)
		equal(t, "subscriptions", client.PubSubNumSub(ctx, "news").Val()["news"], 2)
		ok(t, a.products.Set(ctx, 1, &product{"tea"}, 0, "t"))
		ok(t, a.notes.Set(ctx, "1", "\xffraw", 0, "t"))
		got, err := b.products.Lookup(ctx, 1)
		ok(t, err)
		equal(t, "product", *got.Value, product{"tea"})
		ok(t, a.products.Invalidate(ctx, 1))
		_, found, _ := b.products.Get(ctx, 1)
		note, _, _ := b.notes.Get(ctx, "1")
		equal(t, "after the product went", fmt.Sprint(found, note), "false\xffraw")
		ok(t, a.hub.InvalidateTag(ctx, "t"))
		_, found, _ = b.notes.Get(ctx, "1")
		equal(t, "found", found, false)
		_, _ = a.hub.Close(), b.hub.Close()
		testenv.Eventually(t, "no subscription", func() bool { return client.PubSubNumSub(ctx, "news").Val()["news"] == 0 })
	}
}

func TestAViewsLoaderWorksAsACachesDoes(t *testing.T) {
	s := openShop(t, cachecore.HubOptions{})
	_, err := s.products.GetSet(ctx, 1, func(_ context.Context, id int, l *productLoad) (*product, error) {
		l.Lifetime, l.KeepExpired, l.Tags = 1, time.Hour, []string{"t"}
		return &product{fmt.Sprint(id, l.Key)}, nil
	}, 0)
	ok(t, err)
	values, err := s.products.GetSetMany(ctx, []int{1, 2, 3, 1},
		func(_ context.Context, loads map[int]*productLoad) (map[int]*product, error) {
			loads[1].Tags = []string{"t"}
			return map[int]*product{1: {"after " + (*loads[1].Previous).Name}, 2: nil}, nil
		}, time.Hour)
	ok(t, err)
	equal(t, "values", fmt.Sprint(len(values), values[1], values[2]), "2 &{after 11} <nil>")
	equal(t, "entries, of which nil is none", s.hub.Stats().Levels[0].Entries, 1)
	ok(t, s.products.InvalidateTag(ctx, "t"))
	_, err = s.products.Lookup(ctx, 1)
	is(t, err, cachecore.ErrNotFound)
	fresh, err := s.products.Refresh(ctx, 1, func(context.Context, int, *productLoad) (*product, error) {
		return &product{"fresh"}, nil
	}, 0)
	ok(t, err)
	equal(t, "refreshed", fresh.Name, "fresh")
}

func TestTypesInAHubShareItsBound(t *testing.T) {
	s := openShop(t, cachecore.HubOptions{Store: cachecore.Memory(cachecore.MemoryOptions{MaxBytes: 4 << 20})})
	text := strings.Repeat("x", 512<<10)
	for i := range 20 {
		ok(t, s.products.Set(ctx, i, &product{text}, 0))
		ok(t, s.notes.Set(ctx, strconv.Itoa(i), text, 0))
	}
	if level := s.hub.Stats().Levels[0]; level.Entries > 9 || level.Bytes < 3<<20 {
		t.Errorf("%+v", level)
	}
}

func TestBadViewsAndLevelsAreRefused(t *testing.T) {
	s, c := openShop(t, cachecore.HubOptions{}), open(t, options{})
	client := testenv.Client(t, redisAddr)
	view := func(o cachecore.ViewOptions[int, int]) error { _, err := cachecore.OpenView(s.hub, o); return err }
	build := func(o options) error { _, err := cachecore.New(o); return err }
	_, noName := cachecore.WithKeys[int](c, nil)
	for cause, err := range map[string]error{
		"open already":  view(cachecore.ViewOptions[int, int]{Name: "product", KeyName: strconv.Itoa}),
		"no colon":      view(cachecore.ViewOptions[int, int]{Name: "a:b", KeyName: strconv.Itoa}),
		"KeyName":       view(cachecore.ViewOptions[int, int]{Name: "n"}),
		"names keys":    noName,
		"needs a Level": build(options{Store: cachecore.Custom(nil, cachecore.CustomOptions{})}),
		"must come before": build(options{
			Store: cachecore.Composite(shared(client), cachecore.Custom(newDouble(), cachecore.CustomOptions{})),
		}),
		`"q"`: build(options{Store: shared(client), LevelCodecs: map[string]cachecore.Codec[string]{"q": nil}}),
	} {
		is(t, err, cachecore.ErrInvalidOptions)
		testenv.Contains(t, err.Error(), cause)
	}
	is(t, s.notes.Set(ctx, "", "v", 0), cachecore.ErrInvalidKey)
	_, err := s.notes.GetSet(ctx, "k", nil, 0)
	is(t, err, cachecore.ErrNilLoader)

	clashing, err := cachecore.WithKeys(c, func(int) string { return "same" })
	ok(t, err)
	_, err = clashing.GetSetMany(ctx, []int{1, 2}, func(context.Context, map[int]*load) (map[int]string, error) {
		return nil, errOrigin
	}, 0)
	is(t, err, cachecore.ErrInvalidKey)
}

func TestTwoTypesOnTheDefaultPrefixAreReported(t *testing.T) {
	var heard reports
	store := cachecore.Redis(testenv.Client(t, redisAddr), cachecore.RedisOptions{})
	for range 2 {
		open(t, options{Store: store, OnError: heard.add})
	}
	equal(t, "reports for one type", heard.count(cachecore.ErrInvalidOptions), 0)
	open(t, cachecore.Options[int]{Store: store, OnError: heard.add})
	equal(t, "reports for two", heard.count(cachecore.ErrInvalidOptions), 1)
}
