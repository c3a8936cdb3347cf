package cachecore

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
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
// error, nothing is changed. Without a Redis level, or across Cluster slots, the error is [ErrNotAtomic].
func (c *Cache[V]) Update(ctx context.Context, keys []string, change func(slots map[string]*Slot[V]) error) error {
	if err := c.checkLoad(change == nil, 0, keys...); err != nil {
		return err
	}
	if len(c.shared) == 0 {
		return fmt.Errorf("%w: there is no Redis level to decide it", ErrNotAtomic)
	}
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	asOf := c.clock.lastTick()
	changed, revoked, err := c.swapUntilDone(ctx, keys, change)
	if len(changed) == 0 {
		return err
	}
	_, nearerErr := deleteKeys(context.WithoutCancel(ctx), c.shared[:len(c.shared)-1], changed)
	for _, key := range changed {
		c.dropKey(key, revoked[key], asOf)
	}
	return errors.Join(err, nearerErr, c.announce(ctx, channel.Message{Op: channel.DropKeys, Names: changed}))
}

// swapUntilDone returns the keys that were changed, or with an error may have been.
func (c *Cache[V]) swapUntilDone(ctx context.Context, keys []string, change func(map[string]*Slot[V]) error) (changed []string, revoked map[string]string, err error) {
	limit := c.options.Herd.LoadTimeout
	ctx, cancel := c.untilClosed(ctx, limit, fmt.Errorf("%w: other writers kept the keys busy for %s", ErrOverloaded, limit))
	defer cancel()
	unlock, err := c.updating.lock(ctx, keys)
	if err != nil {
		return nil, nil, err
	}
	defer unlock()
	l := c.deepestShared()
	for ctx.Err() == nil {
		changes, err := c.propose(ctx, l, keys, change)
		changed = nil
		for _, ch := range changes {
			if ch.Action != redisstore.Check {
				changed = append(changed, ch.Key)
			}
		}
		// Reads of several keys are not one step, so even they are confirmed by a swap.
		if err != nil || len(changed) == 0 && len(keys) < 2 {
			return nil, nil, err
		}
		tokens, err := l.store.Swap(context.WithoutCancel(ctx), changes)
		if redis.HasErrorPrefix(err, "CROSSSLOT") {
			return nil, nil, fmt.Errorf("%w: the keys are in different Cluster slots", ErrNotAtomic)
		}
		if err != nil || len(tokens) > 0 {
			revoked = map[string]string{}
			for i, token := range tokens {
				revoked[keys[i]] = token
			}
			return changed, revoked, l.failure(err)
		}
	}
	return nil, nil, context.Cause(ctx)
}

// propose reads the keys, and returns the changes that are wanted if the keys are still as read.
func (c *Cache[V]) propose(ctx context.Context, l *redisLevel, keys []string, change func(map[string]*Slot[V]) error) ([]redisstore.Change, error) {
	asked := c.now()
	readings, err := l.consult(ctx, false, func() ([]redisstore.Reading, error) { return l.store.Read(ctx, keys) })
	if err != nil {
		return nil, err
	}
	slots, byKey := make([]Slot[V], len(keys)), make(map[string]*Slot[V], len(keys))
	for i, key := range keys {
		slots[i].action, byKey[key] = redisstore.Check, &slots[i]
		if e, ok := c.entryOf(l, &readings[i], asked); ok && e.kind == record.Value && asked < e.freshUntil {
			s := &slots[i]
			s.Value, s.Found, s.keepsTTL, s.stored = e.value, true, true, readings[i].Record
			if e.freshUntil != never {
				s.TTL = e.freshUntil - asked
			}
		}
	}
	if err := change(byKey); err != nil {
		return nil, err
	}
	changes := make([]redisstore.Change, len(keys))
	for i, key := range keys {
		changes[i] = redisstore.Change{Key: key, Action: slots[i].action, Expect: readings[i].Digest()}
		if slots[i].action == redisstore.Set {
			if err := c.encodeSlot(&slots[i], &changes[i]); err != nil {
				return nil, err
			}
		}
	}
	return changes, nil
}

func (c *Cache[V]) encodeSlot(s *Slot[V], change *redisstore.Change) error {
	t, stamp := terms{windows: c.defaultTerms.windows}, record.Stamp{}
	if s.stored != nil {
		t, stamp = terms{windows: s.stored.Windows, tags: s.stored.Tags}, s.stored.Stamp
	}
	e, r, err := c.newEntry(change.Key, s.Value, record.Value, s.TTL, t)
	if err == nil {
		r.Stamp = stamp
		change.Record, change.TTL, change.KeepTTL = r, e.heldFor(c.now()), s.keepsTTL
	}
	return err
}

// updateLocks lines up this process's updates of a key, so that only other processes cause retries.
type updateLocks struct {
	seed    maphash.Seed
	stripes [256]chan struct{}
}

func (u *updateLocks) init() {
	u.seed = maphash.MakeSeed()
	for i := range u.stripes {
		u.stripes[i] = make(chan struct{}, 1)
	}
}

func (u *updateLocks) lock(ctx context.Context, keys []string) (unlock func(), err error) {
	var wanted, held []uint8
	for _, key := range keys {
		wanted = append(wanted, uint8(maphash.String(u.seed, key)))
	}
	slices.Sort(wanted) // one order for all, so that none deadlock
	unlock = func() {
		for _, stripe := range held {
			<-u.stripes[stripe]
		}
	}
	for _, stripe := range slices.Compact(wanted) {
		select {
		case u.stripes[stripe] <- struct{}{}:
			held = append(held, stripe)
		case <-ctx.Done():
			unlock()
			return nil, context.Cause(ctx)
		}
	}
	return unlock, nil
}
