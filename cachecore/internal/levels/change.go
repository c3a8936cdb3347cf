package levels

import (
	"context"
	"errors"
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// Write stores an entry in the deepest external level and in memory, and deletes it from the nearer
// external levels, which the next read refills. Writing them all could leave two concurrent writes
// in a different order on each.
func (s *Stack[V]) Write(ctx context.Context, key string, e entry.Entry[V], r *record.Record) error {
	at, deepest := s.Fences.Raise(key), len(s.External)-1
	defer at.Release()
	e.Born = at.Born
	revoked, err := s.External[deepest].store().Write(ctx, key, r, e.HeldFor(s.Clock.Now()))
	_, nearerErr := deleteKeys(context.WithoutCancel(ctx), s.External[:deepest], []string{key})
	stored := &e
	if err != nil {
		stored = nil
	}
	s.Memory.Replace(at, stored, fence.RevokedLease{Token: revoked, AsOf: at.Born})
	return errors.Join(s.External[deepest].Failure(err), nearerErr)
}

// WritesTogether reports whether the only external level is Redis.
func (s *Stack[V]) WritesTogether() bool { return len(s.External) == 1 && s.External[0].Redis != nil }

// Write is an entry on its way to a stack that WritesTogether. It has no tags.
type Write[V any] struct {
	Key    string
	Entry  entry.Entry[V]
	Record *record.Record
	// Err is set by WriteTogether.
	Err error
}

// WriteTogether is [Stack.Write] for several entries in their order. A key that has two is left out of memory.
func (s *Stack[V]) WriteTogether(ctx context.Context, writes []*Write[V], how redisstore.Together) {
	fences, changes, now := make([]fence.Fence, len(writes)), make([]redisstore.Change, len(writes)), s.Clock.Now()
	for i, w := range writes {
		fences[i] = s.Fences.Raise(w.Key)
		w.Entry.Born = fences[i].Born
		changes[i] = redisstore.Change{Key: w.Key, Action: redisstore.Set, Record: w.Record, TTL: w.Entry.HeldFor(now)}
	}
	revoked, failures := s.External[0].Redis.WriteTogether(ctx, changes, how)
	for i, at := range fences {
		if writes[i].Err = s.External[0].Failure(failures[i]); failures[i] == nil {
			s.Memory.Replace(at, &writes[i].Entry, fence.RevokedLease{Token: revoked[i], AsOf: at.Born})
		} else {
			s.Memory.Replace(at, nil, fence.RevokedLease{AsOf: at.Born})
		}
		at.Release()
	}
}

// DropNearer follows a change of keys that was made in one level. revoked has the lease that it
// took from each key, as far as that is known.
func (s *Stack[V]) DropNearer(ctx context.Context, l *External[V], keys []string, revoked []fence.RevokedLease) error {
	_, err := deleteKeys(ctx, s.External[:slices.Index(s.External, l)], keys)
	for i, key := range keys {
		var lease fence.RevokedLease
		if i < len(revoked) {
			lease = revoked[i]
		}
		s.Memory.Drop(key, lease)
	}
	return err
}

// Drop applies an invalidation to the first count external levels, deepest first, and then to memory.
// In any other order a level could be refilled from one that still has the old value. It goes on
// past a failure. The deeper levels are those that another process has changed already.
func (s *Stack[V]) Drop(ctx context.Context, inv backlog.Invalidation, count int) (failure error) {
	for i, l := range slices.Backward(s.External) {
		if i < count || l.Custom != nil { // there, only this process can void its own late fills
			failure = errors.Join(failure, l.Failure(l.dropGroups(ctx, inv)))
		}
		if i >= count && l.Custom != nil {
			failure = errors.Join(failure, l.Failure(l.Custom.DeleteOwnFills(ctx, inv.Keys)))
		}
	}
	asOf := s.Clock.LastTick()
	revoked, err := deleteKeys(ctx, s.External[:count], inv.Keys)
	for i, key := range inv.Keys {
		s.Memory.Drop(key, fence.RevokedLease{Token: revoked[i], AsOf: asOf})
	}
	s.DropInMemory(backlog.Invalidation{Tags: inv.Tags, All: inv.All, Within: inv.Within})
	return errors.Join(failure, err)
}

// DropInMemory applies an invalidation to this process alone.
func (s *Stack[V]) DropInMemory(inv backlog.Invalidation) {
	for _, key := range inv.Keys {
		s.Memory.Drop(key, fence.RevokedLease{})
	}
	if len(inv.Tags) > 0 {
		s.Fences.RevokeTags(inv.Tags)
	}
	if inv.All && inv.Within == (backlog.Scope{}) {
		s.Memory.DropAll()
	} else if inv.All {
		s.Memory.DropWhere(inv.Within.Has)
	}
}

// ForgetPrivate drops all that only this process holds.
func (s *Stack[V]) ForgetPrivate() {
	for _, l := range slices.Backward(s.External) {
		if l.Private {
			l.Custom.Forget()
		}
	}
	s.Memory.DropAll()
}

// dropGroups applies the part of an invalidation that names no keys.
func (l *External[V]) dropGroups(ctx context.Context, inv backlog.Invalidation) error {
	switch {
	case inv.All && l.Redis != nil:
		return l.Redis.Clear(ctx, inv.Within.Has)
	case inv.All:
		return l.Custom.Clear(ctx)
	case len(inv.Tags) > 0:
		return l.store().InvalidateTags(ctx, inv.Tags)
	default:
		return nil
	}
}

// deleteKeys returns, for each key, the token of a lease that it revoked, or "".
func deleteKeys[V any](ctx context.Context, levels []*External[V], keys []string) (revoked []string, failure error) {
	revoked = make([]string, len(keys))
	for _, l := range slices.Backward(levels) {
		if len(keys) > 0 {
			tokens, err := l.store().Delete(ctx, keys)
			copy(revoked, tokens)
			failure = errors.Join(failure, l.Failure(err))
		}
	}
	return revoked, failure
}
