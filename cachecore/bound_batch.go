package cachecore

import (
	"cmp"
	"context"
	"time"
)

// BatchOptions says how a [BoundBatch] gathers the keys that [HerdOptions.RefreshAhead] and
// [HerdOptions.StaleWhileRevalidate] reload in the background.
type BatchOptions struct {
	// RefreshWindow is how long the first key waits for others. A caller that has no value to go on
	// with ends the wait. The default is 100 milliseconds.
	RefreshWindow time.Duration
	// MaxRefreshKeys is the most keys in one background load, which starts once it has them. The default is 1,000.
	MaxRefreshKeys int
}

// BoundBatch is a cache with one batch loader. So the keys that different calls have found due for a
// refresh can share one call of it, whose context has the values of the first of those calls.
type BoundBatch[V any] struct {
	cache   *Cache[V]
	loading batchLoading[V]
}

// BindBatch ties a batch loader and a lifetime to the cache. Keep the result, since only its own calls share refreshes.
func (c *Cache[V]) BindBatch(
	load BatchLoader[V], lifetime time.Duration, options BatchOptions,
) (*BoundBatch[V], error) {
	if err := c.checkLoad(load == nil, lifetime); err != nil {
		return nil, err
	}
	if options.RefreshWindow < 0 || options.MaxRefreshKeys < 0 {
		return nil, invalidOptions("BatchOptions must not be negative")
	}
	renewals := c.resolver.NewRenewals(
		cmp.Or(options.MaxRefreshKeys, 1000), cmp.Or(options.RefreshWindow, 100*time.Millisecond))
	return &BoundBatch[V]{c, batchLoading[V]{load, lifetime, renewals}}, nil
}

// Get is [Cache.GetSet] with the bound loader.
func (b *BoundBatch[V]) Get(ctx context.Context, key string) (V, error) {
	if result, found := b.cache.Peek(key); found {
		return result.Value, nil
	}
	results, failures := b.FetchMany(ctx, []string{key})
	return results[key].Value, failures[key]
}

// GetMany is [Cache.GetSetMany] with the bound loader.
func (b *BoundBatch[V]) GetMany(ctx context.Context, keys []string) (map[string]V, error) {
	return b.cache.getMany(ctx, keys, b.loading)
}

// FetchMany is [Cache.FetchMany] with the bound loader.
func (b *BoundBatch[V]) FetchMany(ctx context.Context, keys []string) (map[string]Result[V], map[string]error) {
	return b.cache.fetchMany(ctx, keys, b.loading)
}
