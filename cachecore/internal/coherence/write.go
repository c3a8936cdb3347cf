package coherence

import (
	"context"
	"errors"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// Set stores an entry in place of the old one, at every level and on every replica.
func (r *Replica[V]) Set(ctx context.Context, key string, e entry.Entry[V], encoded entry.Encoded[V]) error {
	if r.maySetWithOthers(ctx, encoded.Record) {
		// Only the writer whose key is reserved should wait for that.
		if err := r.setWithOthers(ctx, key, e, encoded.Record); !errors.Is(err, redisstore.ErrReserved) {
			return err
		}
	}
	switch {
	case len(r.Levels.External) > 0:
		return errors.Join(r.Levels.Write(ctx, key, e, encoded.Record), r.Announce(ctx, key))
	case !r.sends: // and so need not allocate a message
		r.Levels.Memory.Put(key, e)
		return nil
	default:
		return r.carrySet(ctx, key, e, encoded)
	}
}

func (r *Replica[V]) carrySet(ctx context.Context, key string, e entry.Entry[V], encoded entry.Encoded[V]) error {
	m, err := r.Carry(channel.Put, key, &e, encoded)
	if err != nil {
		return err
	}
	if err = r.Broadcast(ctx, m, func() { r.Levels.Memory.Put(key, e) }); err != nil {
		r.Levels.Memory.Drop(key, fence.RevokedLease{})
	}
	return err
}

// Changed follows a change of keys in one level through the nearer ones, and to the other replicas.
func (r *Replica[V]) Changed(
	ctx context.Context, l *levels.External[V], keys []string, revoked []fence.RevokedLease,
) error {
	return errors.Join(r.Levels.DropNearer(context.WithoutCancel(ctx), l, keys, revoked), r.Announce(ctx, keys...))
}

// Invalidate returns when ctx ends, but once begun it goes through every level: half of it would
// leave them in disagreement.
func (r *Replica[V]) Invalidate(ctx context.Context, inv backlog.Invalidation) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if ctx.Done() == nil || len(r.Levels.External) == 0 {
		return r.invalidateNow(ctx, inv)
	}
	done := make(chan error, 1)
	r.Calls.Go(func() {
		detached := context.WithoutCancel(ctx)
		if inv.All { // it has no bound, so Close cannot wait for it
			var cancel func()
			detached, cancel = r.Calls.Within(detached)
			defer cancel()
		}
		done <- r.invalidateNow(detached, inv)
	})
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// InvalidateEventually is Invalidate, but repeats one that fails until it has been made.
func (r *Replica[V]) InvalidateEventually(ctx context.Context, inv backlog.Invalidation) error {
	err := r.Invalidate(ctx, inv)
	if err != nil && !errors.Is(err, errs.ErrClosed) {
		r.unmade.Add(inv)
	}
	return err
}

func (r *Replica[V]) invalidateAgain(ctx context.Context, inv backlog.Invalidation) error {
	count := len(r.Levels.External)
	if count == 0 {
		return onlyUnconfirmed(r.invalidateNow(ctx, inv))
	}
	if err := r.Levels.Drop(ctx, inv, count); err != nil || !r.sends {
		return err
	}
	return r.announceAgain(ctx, inv)
}

func (r *Replica[V]) invalidateNow(ctx context.Context, inv backlog.Invalidation) error {
	if count := len(r.Levels.External); count > 0 {
		began := r.Levels.Clock.Now()
		return errors.Join(r.Levels.Drop(ctx, inv, count), r.announce(ctx, inv, began))
	}
	for m := range messagesOf(inv) {
		if err := r.Broadcast(ctx, m, func() { r.Levels.DropInMemory(m.Invalidation()) }); err != nil {
			r.Levels.DropInMemory(inv)
			return err
		}
	}
	return nil
}
