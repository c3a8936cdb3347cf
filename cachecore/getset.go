package cachecore

import (
	"context"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// GetSet returns the value of key, and on a miss loads and stores it. Concurrent misses share one load.
//
// If the loader fails, its own caller gets the error, and the others share one more attempt. If that
// fails in another process, their error is a [*RemoteLoadError].
// A nil pointer or [ErrNotFound] is returned, and stored only under [HerdOptions.NegativeTTL]. A nil slice or map
// is stored like any value.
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
	request := flight.Request[V]{Goal: goal, Load: load.forFlight(&c.options.Herd, lifetime)}
	answers, err := c.resolver.Resolve(ctx, request, key)
	if err != nil {
		return Result[V]{}, err
	}
	return c.served(answers[0])
}
