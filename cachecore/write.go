package cachecore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// Set stores a value in place of the old one. Once it has returned, no load that began earlier is stored.
// With no Redis level, the channel carries a value of up to 256 KiB, encoded, to the other replicas.
func (c *Cache[V]) Set(ctx context.Context, key string, value V, lifetime time.Duration, tags ...string) error {
	e, r, err := c.prepare(ctx, key, value, lifetime, tags)
	if err != nil {
		return err
	}
	if len(c.shared) == 0 {
		return c.setUnshared(ctx, key, e, r)
	}

	at := c.hold(key)
	e.born = at.born
	revoked, err := c.setShared(context.WithoutCancel(ctx), key, r, e.heldFor(c.now()))
	at.shard.Lock()
	at.shard.vouch(key, revoked, at.born)
	// After another write or invalidation meanwhile, only Redis knows which was last.
	if err != nil || at.state.revoked {
		c.replace(at.shard, key, nil)
	} else {
		c.replace(at.shard, key, &e)
	}
	at.shard.release(at)
	at.shard.Unlock()
	return errors.Join(err, c.announce(ctx, channel.Message{Op: channel.DropKeys, Names: []string{key}}))
}

func (c *Cache[V]) prepare(ctx context.Context, key string, value V, lifetime time.Duration, tags []string) (entry[V], *record.Record, error) {
	if err := errors.Join(c.check(lifetime, key), context.Cause(ctx)); err != nil {
		return entry[V]{}, nil, err
	}
	return c.newEntry(key, value, record.Value, c.jitter(lifetime), terms{tags: tags, windows: c.defaultTerms.windows})
}

// setUnshared writes to a cache with no Redis level.
func (c *Cache[V]) setUnshared(ctx context.Context, key string, e entry[V], r *record.Record) error {
	if !c.sends() { // and so need not allocate a message
		c.put(key, e)
		return nil
	}
	return c.broadcast(ctx, c.carrying(channel.Put, key, e, r), func() { c.put(key, e) })
}

func (c *Cache[V]) put(key string, e entry[V]) {
	s := c.keys.lock(key)
	defer s.Unlock()
	e.born = c.clock.tick()
	c.replace(s, key, &e)
}

// setShared writes the deepest Redis level and deletes from the nearer ones, which the next read
// refills. Writing them all could leave two concurrent writes in a different order on each.
func (c *Cache[V]) setShared(ctx context.Context, key string, r *record.Record, ttl time.Duration) (revoked string, err error) {
	l := c.deepestShared()
	if len(r.Tags) > 0 {
		r.Stamp, err = l.store.Stamp(ctx)
	}
	if err == nil {
		var tokens []string
		if tokens, err = l.store.Write(ctx, []redisstore.Change{{Key: key, Action: redisstore.Set, Record: r, TTL: ttl}}); err == nil {
			revoked = tokens[0]
		}
	}
	_, nearerErr := deleteKeys(ctx, c.shared[:len(c.shared)-1], []string{key})
	return revoked, errors.Join(l.failure(err), nearerErr)
}

// Invalidate removes keys from every level and replica, present or not. Once it has returned, no
// load that began earlier is stored, or handed to a later caller.
func (c *Cache[V]) Invalidate(ctx context.Context, keys ...string) error {
	if err := c.check(0, keys...); err != nil || len(keys) == 0 {
		return err
	}
	return c.invalidate(ctx, channel.Message{Op: channel.DropKeys, Names: keys})
}

// InvalidateTag is Invalidate for every entry with one of the tags. Its cost does not depend on how many there are.
func (c *Cache[V]) InvalidateTag(ctx context.Context, tags ...string) error {
	if err := errors.Join(c.check(0), checkTags(tags)); err != nil || len(tags) == 0 {
		return err
	}
	return c.invalidate(ctx, channel.Message{Op: channel.DropTags, Names: tags})
}

// Clear is Invalidate for every entry. In Redis it scans for those under the prefix.
func (c *Cache[V]) Clear(ctx context.Context) error {
	if err := c.check(0); err != nil {
		return err
	}
	return c.invalidate(ctx, channel.Message{Op: channel.DropAll})
}

func (c *Cache[V]) invalidate(ctx context.Context, m channel.Message) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	// Once begun it goes through every level: half of it would leave them in disagreement.
	detached := context.WithoutCancel(ctx)
	if len(c.shared) == 0 {
		return c.broadcast(ctx, m, func() { _ = c.drop(detached, m, nil) })
	}
	return errors.Join(c.drop(detached, m, c.shared), c.announce(ctx, m))
}

// drop applies an invalidation to Redis levels, deepest first, and then to memory. In any other
// order a level could be refilled from one that still has the old value. It goes on past a failure.
func (c *Cache[V]) drop(ctx context.Context, m channel.Message, levels []*redisLevel) error {
	var failure error
	switch m.Op {
	case channel.DropTags:
		for _, l := range slices.Backward(levels) {
			failure = errors.Join(failure, l.failure(l.store.InvalidateTags(ctx, m.Names)))
		}
		c.revocations.revokeTags(&c.clock, m.Names)
	case channel.DropAll:
		for _, l := range slices.Backward(levels) {
			failure = errors.Join(failure, l.failure(l.store.Clear(ctx)))
		}
		c.dropAll()
	default:
		asOf := c.clock.lastTick()
		var revoked []string
		revoked, failure = deleteKeys(ctx, levels, m.Names)
		for i, key := range m.Names {
			c.dropKey(key, revoked[i], asOf)
		}
	}
	return failure
}

// deleteKeys returns, for each key, the token of a lease that it revoked, or "".
func deleteKeys(ctx context.Context, levels []*redisLevel, keys []string) (revoked []string, failure error) {
	revoked = make([]string, len(keys))
	for _, l := range slices.Backward(levels) {
		changes := make([]redisstore.Change, len(keys))
		for i, key := range keys {
			changes[i] = redisstore.Change{Key: key, Action: redisstore.Delete}
		}
		tokens, err := l.store.Write(ctx, changes)
		copy(revoked, tokens)
		failure = errors.Join(failure, l.failure(err))
	}
	return revoked, failure
}
