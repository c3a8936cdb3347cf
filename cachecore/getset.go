package cachecore

import (
	"context"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// GetSet returns the value of key, and on a miss loads and stores it. Concurrent misses share one load.
//
// If the loader fails, its own caller gets the error; the others share one more attempt.
// A nil or [ErrNotFound] result is returned, and stored only under [HerdOptions.NegativeTTL].
// A caller whose context ends leaves the load running for the others.
func (c *Cache[V]) GetSet(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (V, error) {
	if load != nil && lifetime >= 0 {
		if r, _ := c.freshInFront(key, c.options.Herd.RefreshAhead); r != nil && r.kind != record.NotFound {
			c.countFrontHit()
			return r.value, nil
		}
	}
	result, err := c.Fetch(ctx, key, load, lifetime)
	return result.Value, err
}

// Fetch is GetSet, with how the value was come by.
func (c *Cache[V]) Fetch(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (Result[V], error) {
	if err := c.checkLoad(load == nil, lifetime, key); err != nil {
		return Result[V]{}, err
	}
	if r, now := c.freshInFront(key, c.options.Herd.RefreshAhead); r != nil {
		return c.frontResult(r, now)
	}
	return c.resolveOne(ctx, trip[V]{goal: wantServable, load: load.batch(), lifetime: lifetime}, key)
}

// Refresh loads key whatever is stored, and replaces it at every level and on every replica.
// Concurrent refreshes share one load. Other callers get the old value until it is done.
func (c *Cache[V]) Refresh(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (V, error) {
	var result Result[V]
	err := c.checkLoad(load == nil, lifetime, key)
	if err == nil {
		result, err = c.resolveOne(ctx, trip[V]{goal: wantNothing, load: load.batch(), lifetime: lifetime}, key)
	}
	return result.Value, err
}

// GetSetMany is GetSet for several keys. Those already being loaded are waited for; the rest take
// one round trip to look up in each Redis level, one call of the loader, and one round trip to store.
// Keys that are not found are left out. With an error, the map holds the values that were had.
func (c *Cache[V]) GetSetMany(ctx context.Context, keys []string, load BatchLoader[V], lifetime time.Duration) (map[string]V, error) {
	if err := c.checkLoad(load == nil, lifetime, keys...); err != nil {
		return nil, err
	}
	values, seen := make(map[string]V, len(keys)), make(map[string]bool, len(keys))
	var seats []*seat[V]
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if r, _ := c.freshInFront(key, c.options.Herd.RefreshAhead); r != nil && r.kind != record.NotFound {
			c.countFrontHit()
			values[key] = r.value
		} else {
			seats = append(seats, &seat[V]{key: key})
		}
	}
	if len(seats) == 0 {
		return values, nil
	}
	if err := c.resolve(ctx, trip[V]{goal: wantServable, load: load, lifetime: lifetime}, seats...); err != nil {
		return values, err
	}
	var failure error
	for _, s := range seats {
		if s.err == nil {
			values[s.key] = s.result.Value
		} else if failure == nil && !errors.Is(s.err, ErrNotFound) {
			failure = s.err
		}
	}
	return values, failure
}

func (c *Cache[V]) checkLoad(noLoader bool, lifetime time.Duration, keys ...string) error {
	if noLoader {
		return ErrNilLoader
	}
	return c.check(lifetime, keys...)
}

func (c *Cache[V]) resolveOne(ctx context.Context, t trip[V], key string) (Result[V], error) {
	s := &seat[V]{key: key}
	if err := c.resolve(ctx, t, s); err != nil {
		return Result[V]{}, err
	}
	return s.result, s.err
}
