package cachecore

import (
	"context"
	"errors"
	"time"
)

// Leases is for servers. It gives herd protection to values that no loader can make, such as those
// that a remote client computes. A token is plain text, and good on every replica.
type Leases[V any] struct{ cache *Cache[V] }

// Leases returns the cache's leases. They live in the deepest Redis level, or else on the channel.
func (c *Cache[V]) Leases() Leases[V] { return Leases[V]{c} }

// Acquire returns the value of key and no token, or on a miss a token: the caller then has
// [HerdOptions.LeaseTTL] to Fill, Renew or Release. While another holds the lease, it waits.
// Where a failure is bypassed, it returns a token that is lost already.
func (l Leases[V]) Acquire(ctx context.Context, key string) (result Result[V], token string, err error) {
	return l.acquire(ctx, key, true)
}

// TryAcquire is Acquire, but returns [ErrNotFound] where that would wait.
func (l Leases[V]) TryAcquire(ctx context.Context, key string) (result Result[V], token string, err error) {
	return l.acquire(ctx, key, false)
}

func (l Leases[V]) acquire(ctx context.Context, key string, wait bool) (Result[V], string, error) {
	c := l.cache
	if result, err := c.Lookup(ctx, key); !errors.Is(err, ErrNotFound) {
		return result, "", err
	}
	grant, err := c.leases.Acquire(ctx, key, wait)
	if grant.Entry == nil {
		return Result[V]{}, grant.Token, err
	}
	c.counters.loadsSaved.Inc()
	result, err := resultOf(grant.Entry, c.levels.Clock.Now(), Shared, grant.Level)
	return result, "", err
}

// Fill stores a value and ends the lease. If the key or one of the tags was invalidated since
// Acquire, or the lease ran out, it stores nothing and returns [ErrLeaseLost].
func (l Leases[V]) Fill(ctx context.Context, key, token string, value V, lifetime time.Duration, tags ...string) error {
	e, encoded, err := l.cache.prepare(ctx, key, value, lifetime, tags)
	if err != nil {
		return err
	}
	return l.cache.leases.Fill(ctx, key, token, e, encoded)
}

// Release ends a lease with no value, and a waiter takes it over.
func (l Leases[V]) Release(ctx context.Context, key, token string) error {
	if err := l.cache.check(0, key); err != nil {
		return err
	}
	return l.cache.leases.Release(ctx, key, token)
}

// Renew gives a lease its whole lifetime again.
func (l Leases[V]) Renew(ctx context.Context, key, token string) error {
	if err := l.cache.check(0, key); err != nil {
		return err
	}
	return l.cache.leases.Renew(ctx, key, token)
}
