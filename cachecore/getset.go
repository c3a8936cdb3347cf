package cachecore

import (
	"context"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// GetSet returns the value of key, and on a miss loads and stores it. Concurrent misses share one load.
//
// If the loader fails, its own caller gets the error, and the others share one more attempt. If that
// fails in another process, their error is a [*RemoteLoadError].
// A nil or [ErrNotFound] result is returned, and stored only under [HerdOptions.NegativeTTL].
// A value that cannot be stored is returned too, and [Options.OnError] hears why.
// A caller whose context ends leaves the load running for the others.
func (c *Cache[V]) GetSet(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (V, error) {
	if load != nil && lifetime >= 0 {
		if e, _ := c.levels.Memory.Hit(key, c.options.Herd.RefreshAhead); e != nil && e.Kind != record.NotFound {
			c.counters.frontHits.Add(1)
			return e.Value, nil
		}
	}
	result, err := c.resolve(ctx, flight.Servable, key, load, lifetime)
	return result.Value, err
}

// Fetch is GetSet, with how the value was come by.
func (c *Cache[V]) Fetch(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (Result[V], error) {
	if load != nil && lifetime >= 0 {
		if result, found := c.Peek(key); found {
			return result, nil
		}
	}
	return c.resolve(ctx, flight.Servable, key, load, lifetime)
}

// Refresh loads key whatever is stored, and replaces it at every level and on every replica. Its value
// comes from a load that began after the call did, so refreshes that find one under way share the next.
// Other callers get the old value until it is done.
func (c *Cache[V]) Refresh(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (V, error) {
	result, err := c.resolve(ctx, flight.Replaced, key, load, lifetime)
	return result.Value, err
}

func (c *Cache[V]) resolve(
	ctx context.Context, goal flight.Goal, key string, load Loader[V], lifetime time.Duration,
) (Result[V], error) {
	if err := c.checkLoad(load == nil, lifetime, key); err != nil {
		return Result[V]{}, err
	}
	if goal == flight.Servable { // a remembered absence needs no flight either
		if e, now := c.levels.Memory.Hit(key, c.options.Herd.RefreshAhead); e != nil {
			c.counters.frontHits.Add(1)
			return resultOf(e, now, Hit, 0)
		}
	}
	request := flight.Request[V]{Goal: goal, Load: load.batch().forFlights(&c.options.Herd, lifetime)}
	answers, err := c.resolver.Resolve(ctx, request, key)
	if err != nil {
		return Result[V]{}, err
	}
	return c.served(answers[0])
}

// GetSetMany is GetSet for several keys. Those already being loaded are waited for. The rest take one
// call of the loader, and in each Redis level one round trip to look up and one to store, for every 1,000.
// Keys that are not found are left out. With an error, the map holds the values that were had.
func (c *Cache[V]) GetSetMany(
	ctx context.Context, keys []string, load BatchLoader[V], lifetime time.Duration,
) (map[string]V, error) {
	if err := c.checkLoad(load == nil, lifetime, keys...); err != nil {
		return nil, err
	}
	values, seen := make(map[string]V, len(keys)), make(map[string]bool, len(keys))
	var missed []string
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if result, found := c.Peek(key); found {
			values[key] = result.Value
		} else {
			missed = append(missed, key)
		}
	}
	if len(missed) == 0 {
		return values, nil
	}
	request := flight.Request[V]{Goal: flight.Servable, Load: load.forFlights(&c.options.Herd, lifetime)}
	answers, failure := c.resolver.Resolve(ctx, request, missed...)
	for i, answer := range answers {
		if result, err := c.served(answer); err == nil {
			values[missed[i]] = result.Value
		} else if failure == nil && !errors.Is(err, ErrNotFound) {
			failure = err
		}
	}
	return values, failure
}
