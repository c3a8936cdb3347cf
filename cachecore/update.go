package cachecore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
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

// Expire gives a value that was found a new lifetime. A Redis that is out of memory takes that too.
func (s *Slot[V]) Expire(lifetime time.Duration) { s.ExpireAs(s.Value, lifetime) }

// ExpireAs is Expire for a value that holds a note of its own expiry. noted must differ from Value
// only in that note, since it is stored even on a Redis that is out of memory.
func (s *Slot[V]) ExpireAs(noted V, lifetime time.Duration) {
	if !s.Found {
		return
	}
	s.Value, s.TTL, s.keepsTTL = noted, lifetime, false
	if s.action != redisstore.Set {
		s.action = redisstore.Expire
	}
}

// Delete invalidates the key, present or not.
func (s *Slot[V]) Delete() { *s = Slot[V]{action: redisstore.Delete} }

// Update reads keys and changes them in one atomic step at the deepest Redis level, whatever other
// processes do. change may be called several times, and must not use the cache; if it returns an
// error, nothing is changed. Without a Redis level, with a custom level below it, or across Cluster
// slots, the error is [ErrNotAtomic].
func (c *Cache[V]) Update(ctx context.Context, keys []string, change func(slots map[string]*Slot[V]) error) error {
	return c.UpdateAndOverwrite(ctx, keys, nil, change)
}

// UpdateAndOverwrite is Update with more slots, for keys whose old values do not matter. Unless such a key is
// also in read, its slot comes empty, and another's write to it does not make the update start over.
func (c *Cache[V]) UpdateAndOverwrite(
	ctx context.Context, read, overwritten []string, change func(slots map[string]*Slot[V]) error,
) error {
	if err := cmp.Or(c.checkLoad(change == nil, 0, read...), c.check(0, overwritten...)); err != nil {
		return err
	}
	read = slices.Compact(slices.Sorted(slices.Values(read)))
	overwritten = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(overwritten))), func(key string) bool {
		_, isRead := slices.BinarySearch(read, key)
		return isRead
	})
	return c.update(ctx, updateKeys{all: append(read, overwritten...), read: read}, change)
}

type slotChanger[V any] = func(slots map[string]*Slot[V]) error

// updateKeys has first the keys that are read, in order, and then those that are only overwritten.
type updateKeys struct{ all, read []string }

const (
	// An update asks for a reservation once its attempts have covered this many keys in all. Small ones mostly
	// win soon without, and waiting would slow their rivals down.
	keysBeforeReserving = 8
	// More would only hold up writers for the sake of one that does not wait.
	maxReservations = 3
)

// update is a loop of compare and swap on the deepest external level.
func (c *Cache[V]) update(ctx context.Context, keys updateKeys, change slotChanger[V]) error {
	l := c.levels.DeepestRedis()
	if l == nil || l != c.levels.External[len(c.levels.External)-1] {
		return fmt.Errorf("%w: there is no Redis level to decide it", ErrNotAtomic)
	}
	var changed []string
	var err error
	swap := func(follower *shard.Follower) bool {
		var revoked []fence.RevokedLease
		if changed, revoked, err = c.swapUntilDone(ctx, l, keys, change, follower); len(changed) > 0 {
			err = errors.Join(err, c.levels.DropNearer(context.WithoutCancel(ctx), l, changed, revoked))
		}
		return len(changed) > 0
	}
	var unannounced error
	if len(keys.all) == 1 { // so its message is known before the change is
		unannounced = c.replica.ChangeAndAnnounce(ctx, keys.all, swap)
	} else if swap(nil) {
		unannounced = c.replica.Announce(ctx, changed...)
	}
	if len(changed) == 0 {
		return err
	}
	return errors.Join(err, unannounced)
}

// swapUntilDone returns the keys that were changed, or with an error may have been.
func (c *Cache[V]) swapUntilDone(
	ctx context.Context, l *levels.External[V], keys updateKeys, change slotChanger[V], follower *shard.Follower,
) (changed []string, revoked []fence.RevokedLease, err error) {
	busy := fmt.Errorf("%w: other writers kept the keys busy for %s", ErrOverloaded, c.options.Herd.LoadTimeout)
	ctx, cancel := c.calls.WithTimeout(ctx, c.options.Herd.LoadTimeout, busy)
	defer cancel()
	if err := c.updating.Lock(ctx, keys.read...); err != nil {
		return nil, nil, err
	}
	defer c.updating.Unlock(keys.read...)
	ticket, reservations := redisstore.NoTicket, 0
	defer func() {
		if ticket.Held() {
			l.Redis.Release(keys.read[0], ticket)
		}
	}()
	for attempt := 1; ctx.Err() == nil; attempt++ {
		changes, err := c.propose(ctx, l, keys, change)
		// Reads of several keys are not one step, so even they are confirmed by a swap.
		if err != nil || len(changes) == 0 || len(changes) == 1 && changes[0].Action == redisstore.Check {
			return nil, nil, err
		}
		wantsTicket := !ticket.Held() && attempt*len(keys.all) >= keysBeforeReserving && reservations < maxReservations
		if wantsTicket {
			ticket = redisstore.WantTicket
		}
		asOf := c.levels.Clock.LastTick()
		var tokens []string
		tokens, ticket, err = l.Redis.Swap(ctx, changes, ticket, follower)
		if redis.HasErrorPrefix(err, "CROSSSLOT") {
			return nil, nil, fmt.Errorf("%w: the keys are in different Cluster slots", ErrNotAtomic)
		}
		if err == nil && len(tokens) == 0 {
			if wantsTicket && ticket.Held() {
				reservations++
			}
			continue
		}
		for i, ch := range changes {
			if ch.Action == redisstore.Check {
				continue
			}
			changed = append(changed, ch.Key)
			if err == nil {
				revoked = append(revoked, fence.RevokedLease{Token: tokens[i], AsOf: asOf})
			}
		}
		return changed, revoked, l.Failure(err)
	}
	return nil, nil, context.Cause(ctx)
}

// propose reads the keys, and returns the changes that are wanted if the keys are still as read.
func (c *Cache[V]) propose(
	ctx context.Context, l *levels.External[V], keys updateKeys, change slotChanger[V],
) ([]redisstore.Change, error) {
	asked := c.levels.Clock.Now()
	readings, err := l.Redis.ReadTogether(ctx, keys.read)
	if err != nil {
		return nil, c.levels.ReadFailed(ctx, l, shard.Required, err)
	}
	slots, byKey := make([]Slot[V], len(keys.all)), make(map[string]*Slot[V], len(keys.all))
	for i, key := range keys.all {
		slots[i].action, byKey[key] = redisstore.Check, &slots[i]
	}
	for i, key := range keys.read {
		if readings[i].Err != nil {
			return nil, c.levels.ReadFailed(ctx, l, shard.Required, readings[i].Err)
		}
		s := &slots[i]
		e, found := c.levels.Decode(l, key, readings[i].Stored, asked)
		if found && e.Kind == record.Value && asked < e.FreshUntil {
			s.Value, s.Found, s.keepsTTL, s.stored = e.Value, true, true, readings[i].Record
			if e.FreshUntil != clock.Never {
				s.TTL = e.FreshUntil - asked
			}
		}
	}
	if err := change(byKey); err != nil {
		return nil, err
	}
	changes := make([]redisstore.Change, len(keys.all))
	for i, key := range keys.all {
		changes[i] = redisstore.Change{Key: key, Action: slots[i].action}
		if i < len(readings) {
			changes[i].Expect = readings[i].Digest()
		}
		if slots[i].action == redisstore.Set || slots[i].action == redisstore.Expire {
			if err := c.encodeSlot(&slots[i], &changes[i]); err != nil {
				return nil, err
			}
		}
	}
	return changes, nil
}

func (c *Cache[V]) encodeSlot(s *Slot[V], change *redisstore.Change) error {
	attributes, stamp := entry.Attributes{Windows: c.levels.Maker.Defaults.Windows}, record.Stamp{}
	if s.stored != nil {
		attributes, stamp = entry.Attributes{Windows: s.stored.Windows, Tags: s.stored.Tags}, s.stored.Stamp
	}
	e, encoded, err := c.levels.Maker.New(change.Key, s.Value, record.Value, s.TTL, attributes)
	if err == nil {
		encoded.Record.Stamp = stamp
		change.Record, change.TTL, change.KeepTTL = encoded.Record, e.HeldFor(c.levels.Clock.Now()), s.keepsTTL
	}
	return err
}
