package cachecore

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// Leases gives herd protection to values that no loader can make, such as those that a remote
// client computes. A token is plain text, and good on every replica.
type Leases[V any] struct{ cache *Cache[V] }

// Leases returns the cache's leases. They live in the deepest Redis level, or else on the channel.
func (c *Cache[V]) Leases() Leases[V] { return Leases[V]{c} }

// Acquire returns the value of key and no token, or on a miss a token: the caller then has
// [HerdOptions.LeaseTTL] to Fill, Renew or Release. While another holds the lease, it waits.
// Where a failure is bypassed, it returns a token that is lost already.
func (l Leases[V]) Acquire(ctx context.Context, key string) (result Result[V], token string, err error) {
	return l.cache.acquire(ctx, key, true)
}

// TryAcquire is Acquire, but returns [ErrNotFound] where that would wait.
func (l Leases[V]) TryAcquire(ctx context.Context, key string) (result Result[V], token string, err error) {
	return l.cache.acquire(ctx, key, false)
}

func (c *Cache[V]) acquire(ctx context.Context, key string, wait bool) (result Result[V], token string, err error) {
	if result, err = c.Lookup(ctx, key); !errors.Is(err, ErrNotFound) {
		return result, "", err
	}
	if err := c.admit(&c.waiters, c.options.Herd.MaxWaiters, "waiters"); err != nil {
		return Result[V]{}, "", err
	}
	defer c.waiters.Add(-1)
	ctx, cancel := c.patience(ctx)
	defer cancel()
	if len(c.shared) == 0 {
		result, token, err = c.acquireLocal(ctx, key, wait)
	} else {
		result, token, err = c.acquireShared(ctx, key, wait)
	}
	if token == "" && err == nil {
		c.counters.loadsSaved.Inc()
	}
	return result, token, err
}

func (c *Cache[V]) acquireShared(ctx context.Context, key string, wait bool) (Result[V], string, error) {
	l := c.deepestShared()
	claim := redisstore.Claim{Lease: redisstore.Lease{Key: key, Token: redisstore.NewToken(false)}}
	watcher := l.store.Watch(key)
	defer watcher.Stop()
	for {
		asked := c.now()
		readings, err := l.consult(ctx, true, func() ([]redisstore.Reading, error) {
			return l.store.Acquire(context.WithoutCancel(ctx), []redisstore.Claim{claim})
		})
		if err != nil {
			return Result[V]{}, "", err
		}
		if readings == nil {
			return Result[V]{}, claim.Token, nil
		}
		switch reading := &readings[0]; reading.State {
		case redisstore.Granted:
			// The token carries the tag ledger's stamp, since any replica may take the fill.
			return Result[V]{}, fmt.Sprintf("%s.%s.%d", claim.Token, reading.Stamp.Epoch, reading.Stamp.Clock), nil
		case redisstore.Found:
			if e, ok := c.entryOf(l, reading, asked); ok && e.kind == record.Value && asked < e.freshUntil {
				result, err := e.result(asked, Shared, l.depth)
				return result, "", err
			}
			claim.Rejected = reading.Digest()
		default:
			if !wait {
				return Result[V]{}, "", ErrNotFound
			}
			c.counters.leaseWaits.Inc()
			if err := watcher.Wait(ctx, reading.TTL); err != nil {
				return Result[V]{}, "", err
			}
		}
	}
}

func parseToken(key, token string) redisstore.Settlement {
	id, stamp, _ := strings.Cut(token, ".")
	epoch, clock, _ := strings.Cut(stamp, ".")
	s := redisstore.Settlement{Lease: redisstore.Lease{Key: key, Token: id}, Stamp: record.Stamp{Epoch: epoch}}
	s.Stamp.Clock, _ = strconv.ParseUint(clock, 10, 64) // a token that is not ours holds no lease anyway
	return s
}

// Fill stores a value and ends the lease. If the key or one of the tags was invalidated since
// Acquire, or the lease ran out, it stores nothing and returns [ErrLeaseLost].
func (l Leases[V]) Fill(ctx context.Context, key, token string, value V, lifetime time.Duration, tags ...string) error {
	c := l.cache
	e, r, err := c.prepare(ctx, key, value, lifetime, tags)
	if err != nil {
		return err
	}
	if len(c.shared) == 0 {
		return c.useLocalLease(ctx, c.carrying(channel.Fill, key, e, r), token, &e)
	}
	s := parseToken(key, token)
	s.Tags, s.Record, s.TTL = r.Tags, r, e.heldFor(c.now())
	if err := c.settleLease(ctx, s); err != nil {
		return err
	}
	// Redis had no value, but after an eviction there some replica's memory still may.
	c.dropKey(key, "", 0)
	return c.announce(ctx, channel.Message{Op: channel.DropKeys, Names: []string{key}})
}

// Release ends a lease with no value, and a waiter takes it over.
func (l Leases[V]) Release(ctx context.Context, key, token string) error {
	c := l.cache
	if err := c.check(0, key); err != nil {
		return err
	}
	if len(c.shared) == 0 {
		return c.useLocalLease(ctx, channel.Message{Op: channel.Release, Names: []string{key}}, token, nil)
	}
	return c.settleLease(ctx, parseToken(key, token))
}

// Renew gives a lease its whole lifetime again.
func (l Leases[V]) Renew(ctx context.Context, key, token string) error {
	c := l.cache
	if err := c.check(0, key); err != nil {
		return err
	}
	if len(c.shared) == 0 {
		return c.useLocalLease(ctx, channel.Message{Op: channel.Renew, Names: []string{key}}, token, nil)
	}
	level := c.deepestShared()
	held, err := level.store.Renew(ctx, parseToken(key, token).Lease)
	return leaseOutcome(held, level.failure(err))
}

func (c *Cache[V]) settleLease(ctx context.Context, s redisstore.Settlement) error {
	l := c.deepestShared()
	valid, err := l.store.Settle(ctx, []redisstore.Settlement{s})
	return leaseOutcome(err == nil && valid[0], l.failure(err))
}

func leaseOutcome(held bool, err error) error {
	if err == nil && !held {
		return ErrLeaseLost
	}
	return err
}
