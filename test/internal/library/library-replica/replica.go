package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/internal/library"
)

const lifetime = time.Hour

// replica has the procedures that library.Client calls.
type replica struct {
	cache  *cachecore.Cache[string]
	origin origin
}

func (r replica) Do(call library.Call, values *[]string) error {
	ctx := context.Background()
	switch call.Method {
	case library.Invalidate:
		return r.cache.Invalidate(ctx, call.Keys...)
	case library.InvalidateTag:
		return r.cache.InvalidateTag(ctx, call.Keys...)
	case library.Clear:
		return r.cache.Clear(ctx)
	case library.GetSetMany:
		found, err := r.cache.GetSetMany(ctx, call.Keys, r.origin.loadMany, lifetime)
		for _, key := range call.Keys {
			*values = append(*values, found[key])
		}
		return err
	}
	for i := range call.Keys {
		value, err := r.doOne(ctx, call, i)
		if err != nil && !errors.Is(err, cachecore.ErrNotFound) {
			return err
		}
		*values = append(*values, value)
	}
	return nil
}

func (r replica) doOne(ctx context.Context, call library.Call, i int) (string, error) {
	switch key := call.Keys[i]; call.Method {
	case library.Get:
		value, _, err := r.cache.Get(ctx, key)
		return value, err
	case library.GetSet:
		return r.cache.GetSet(ctx, key, r.origin.load, lifetime)
	case library.Refresh:
		return r.cache.Refresh(ctx, key, r.origin.load, lifetime)
	case library.Set:
		return "", r.cache.Set(ctx, key, call.Values[i], lifetime, key)
	default:
		return "", fmt.Errorf("no method is named %q", call.Method)
	}
}

func (r replica) Health(_ library.Call, health *library.Health) error {
	stats := r.cache.Stats()
	*health = library.Health{
		Connected: stats.Channel.Connected, Members: stats.Channel.Members, Silence: stats.Channel.Silence,
		Bypassed: slices.ContainsFunc(stats.Levels, func(level cachecore.LevelStats) bool { return level.Bypassed }),
	}
	return nil
}
