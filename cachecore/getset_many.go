package cachecore

import (
	"context"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/flight"
)

// GetSetMany is GetSet for several keys. Those already being loaded are waited for. The rest take one
// call of the loader, and in each Redis level one round trip to look up and one to store, for every 1,000.
// Keys that are not found are left out. The error is that of the first key that failed, and the map
// then holds the values that were had. [Cache.FetchMany] has the error of each key.
func (c *Cache[V]) GetSetMany(
	ctx context.Context, keys []string, load BatchLoader[V], lifetime time.Duration,
) (map[string]V, error) {
	return c.getMany(ctx, keys, batchLoading[V]{load: load, lifetime: lifetime})
}

// FetchMany is Fetch for several keys, which share their load as in [Cache.GetSetMany]. Each key is in one of
// the two maps. One that is not found has [ErrNotFound], and bad input is the error of every key.
func (c *Cache[V]) FetchMany(
	ctx context.Context, keys []string, load BatchLoader[V], lifetime time.Duration,
) (results map[string]Result[V], failures map[string]error) {
	return c.fetchMany(ctx, keys, batchLoading[V]{load: load, lifetime: lifetime})
}

func (c *Cache[V]) fetchMany(
	ctx context.Context, keys []string, loading batchLoading[V],
) (results map[string]Result[V], failures map[string]error) {
	if err := c.checkLoad(loading.load == nil, loading.lifetime, keys...); err != nil {
		return nil, allFailed(keys, err)
	}
	results, failures = make(map[string]Result[V], len(keys)), map[string]error{}
	c.resolveMany(ctx, keys, loading, func(key string, result Result[V], err error) {
		if err != nil {
			failures[key] = err
		} else {
			results[key] = result
		}
	})
	return results, failures
}

func allFailed[K comparable](keys []K, err error) map[K]error {
	failures := make(map[K]error, len(keys))
	for _, key := range keys {
		failures[key] = err
	}
	return failures
}

// batchLoading is how the keys of a batch are loaded. renewals may be nil.
type batchLoading[V any] struct {
	load     BatchLoader[V]
	lifetime time.Duration
	renewals *flight.Renewals[V]
}

func (c *Cache[V]) getMany(ctx context.Context, keys []string, loading batchLoading[V]) (map[string]V, error) {
	if err := c.checkLoad(loading.load == nil, loading.lifetime, keys...); err != nil {
		return nil, err
	}
	values := make(map[string]V, len(keys))
	var failure error
	c.resolveMany(ctx, keys, loading, func(key string, result Result[V], err error) {
		if err == nil {
			values[key] = result.Value
		} else if failure == nil && !errors.Is(err, ErrNotFound) {
			failure = err
		}
	})
	return values, failure
}

// resolveMany calls answered once for each key, however often that is in keys.
func (c *Cache[V]) resolveMany(
	ctx context.Context, keys []string, loading batchLoading[V], answered func(string, Result[V], error),
) {
	seen := make(map[string]bool, len(keys))
	var missed []string
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if result, found := c.Peek(key); found {
			answered(key, result, nil)
		} else {
			missed = append(missed, key)
		}
	}
	if len(missed) == 0 {
		return
	}
	answers, failure := c.resolver.Resolve(ctx, flight.Request[V]{
		Goal: flight.Servable, Load: loading.load.forFlights(&c.options.Herd, loading.lifetime), Renewals: loading.renewals,
	}, missed...)
	for i, key := range missed {
		result, err := Result[V]{}, failure
		if failure == nil {
			result, err = c.served(answers[i])
		}
		answered(key, result, err)
	}
}
