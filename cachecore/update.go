package cachecore

import (
	"context"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// Slot is one key in an [Cache.Update]. Read its fields, and change it through its methods.
type Slot[V any] struct {
	Value V
	Found bool
	// TTL is the remaining lifetime, or zero for none.
	TTL time.Duration

	action   redisstore.Action
	keepsTTL bool
	// stored is the record whose tags the value keeps, or nil.
	stored *record.Record
}

// Set stores a new value, without tags.
func (s *Slot[V]) Set(value V, lifetime time.Duration) {
	*s = Slot[V]{Value: value, Found: true, TTL: lifetime, action: redisstore.Set}
}

// Replace changes the value, and keeps the expiry and tags.
func (s *Slot[V]) Replace(value V) { s.Value, s.Found, s.action = value, true, redisstore.Set }

// Expire gives a value that was found a new lifetime.
func (s *Slot[V]) Expire(lifetime time.Duration) {
	if s.Found {
		s.TTL, s.keepsTTL, s.action = lifetime, false, redisstore.Set
	}
}

// Delete invalidates the key, present or not.
func (s *Slot[V]) Delete() { *s = Slot[V]{action: redisstore.Delete} }

// Update reads keys and changes them in one atomic step at the deepest Redis level, whatever other
// processes do. change may be called several times, and must not use the cache; if it returns an
// error, nothing is changed. Without a Redis level, with a custom level below it, or across Cluster
// slots, the error is [ErrNotAtomic].
func (c *Cache[V]) Update(ctx context.Context, keys []string, change func(slots map[string]*Slot[V]) error) error {
	if err := c.checkLoad(change == nil, 0, keys...); err != nil {
		return err
	}
	return c.updater.update(ctx, slices.Compact(slices.Sorted(slices.Values(keys))), change)
}
