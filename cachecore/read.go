package cachecore

import (
	"context"
	"errors"
	"hash/fnv"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Get returns the value of key if it is stored and fresh. It loads nothing.
func (c *Cache[V]) Get(ctx context.Context, key string) (value V, found bool, err error) {
	if r, _ := c.freshInFront(key, 0); r != nil && r.kind != record.NotFound {
		c.countFrontHit()
		return r.value, true, nil
	}
	result, err := c.Lookup(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return value, false, nil
	}
	return result.Value, err == nil, err
}

// Lookup is Get, with where the value was found. A miss is [ErrNotFound].
func (c *Cache[V]) Lookup(ctx context.Context, key string) (Result[V], error) {
	if r, now := c.freshInFront(key, 0); r != nil {
		return c.frontResult(r, now)
	}
	if err := c.check(0, key); err != nil {
		return Result[V]{}, err
	}
	f := c.look(&trip[V]{ctx: ctx}, key)[0]
	if f.found && f.err == nil {
		// It was fresh when it was read, and a caller of Lookup is never handed a stale value.
		f.entry.freshUntil = max(f.entry.freshUntil, c.now()+time.Millisecond)
		return c.served(&f.entry, Hit, f.depth)
	}
	c.counters.misses.Inc()
	if f.err != nil {
		return Result[V]{}, f.err
	}
	return Result[V]{}, ErrNotFound
}

// Contains reports whether Get would find key. It does not count as a read, or extend sliding expiry.
func (c *Cache[V]) Contains(ctx context.Context, key string) (bool, error) {
	if err := c.check(0, key); err != nil {
		return false, err
	}
	present, err := c.present(ctx, []string{key})
	return len(present) > 0, err
}

// ContainsValue reports whether any fresh value in memory matches. It scans, and skips Redis.
func (c *Cache[V]) ContainsValue(match func(V) bool) (bool, error) {
	if err := c.check(0); err != nil {
		return false, err
	}
	at := c.moment()
	for _, m := range c.memories {
		for r := range m.residents.Values() {
			if r.kind != record.NotFound && r.held(at.now) && at.now < r.freshUntil && c.current(&r.entry, at) && match(r.value) {
				return true, nil
			}
		}
	}
	return false, nil
}

// Scan returns some of the keys that Get would find, from the deepest Redis level or else from
// memory. Start with cursor 0, and go on until the next is 0; count is a hint. A key that is there
// from start to end is returned at least once.
func (c *Cache[V]) Scan(ctx context.Context, cursor uint64, count int) (keys []string, next uint64, err error) {
	if err := c.check(0); err != nil {
		return nil, 0, err
	}
	if l := c.deepestShared(); l == nil {
		keys, next = c.scanMemory(cursor, max(count, 1))
	} else if keys, next, err = l.store.Scan(ctx, cursor, max(count, 1)); err != nil {
		return nil, 0, l.failure(err)
	}
	keys, err = c.present(ctx, slices.DeleteFunc(keys, func(key string) bool { return c.check(0, key) != nil }))
	return keys, next, err
}

// memoryScanSteps bounds the calls in a scan of memory, since each of them walks every key.
const memoryScanSteps = 16

func (c *Cache[V]) scanMemory(cursor uint64, count int) (keys []string, next uint64) {
	if cursor >= memoryScanSteps {
		return nil, 0
	}
	var steps [memoryScanSteps][]string
	hash := fnv.New32a()
	for _, m := range c.memories {
		for key := range m.residents.Keys() {
			hash.Reset()
			_, _ = hash.Write([]byte(key))
			if step := uint64(hash.Sum32() % memoryScanSteps); step >= cursor {
				steps[step] = append(steps[step], key)
			}
		}
	}
	for next = cursor; next < memoryScanSteps && len(keys) < count; next++ {
		keys = append(keys, steps[next]...)
	}
	slices.Sort(keys)
	return slices.Compact(keys), next % memoryScanSteps
}

func (c *Cache[V]) present(ctx context.Context, keys []string) ([]string, error) {
	var present []string
	for _, f := range c.look(&trip[V]{ctx: ctx, quiet: true}, keys...) {
		if f.err != nil {
			return nil, f.err
		}
		if f.found && f.entry.kind != record.NotFound {
			present = append(present, f.key)
		}
	}
	return present, nil
}

// look searches the levels in the caller's goroutine, on flights that nobody can join.
func (c *Cache[V]) look(t *trip[V], keys ...string) []*flight[V] {
	flights := make([]*flight[V], len(keys))
	for i, key := range keys {
		flights[i] = c.newFlight(c.hold(key), t.goal)
	}
	c.descend(t, flights, 0)
	return flights
}
