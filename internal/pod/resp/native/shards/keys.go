package shards

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
)

// Strings is the Cluster as backend.Keys and backend.Leases.
type Strings struct{ *Cluster }

// SlotOfName returns the slot of the engine's name for a string.
func SlotOfName(name string) int {
	_, key, _ := item.UserKey(name)
	return cachecore.SlotOf(key)
}

func (r Route) strings() copies.Strings {
	return copies.Strings{Keyspace: r.Keyspace, Past: r.Past, Asking: r.Asking}
}

func (r Route) leases() copies.Leases {
	return copies.Leases{Strings: r.strings(), MirrorLeases: r.Mirror.Leases()}
}

// Lookup reads a string.
func (s Strings) Lookup(ctx context.Context, name string) (result cachecore.Result[item.Item], err error) {
	err = s.OnSlot(ctx, SlotOfName(name), func(r Route) (err error) {
		result, err = r.strings().Lookup(ctx, name)
		return err
	})
	return result, err
}

// Sort is [copies.Keyspace.Sort]. It leaves out the names whose slots are moving, which get no lease.
func (s Strings) Sort(ctx context.Context, names []string) (present, absent []string) {
	layout, byShard := s.Layout(), map[*Shard][]string{}
	for _, name := range names {
		if slot := SlotOfName(name); layout.Owner(slot) != nil && layout.MayHold(slot) {
			byShard[layout.Owner(slot)] = append(byShard[layout.Owner(slot)], name)
		}
	}
	for shard, names := range byShard {
		has, lacks := shard.Sort(ctx, names)
		present, absent = append(present, has...), append(absent, lacks...)
	}
	return present, absent
}

// Set stores the body alone.
func (s Strings) Set(ctx context.Context, name string, value item.Item, lifetime time.Duration, tags ...string) error {
	return s.OnSlot(ctx, SlotOfName(name), func(r Route) error {
		return r.strings().Set(ctx, name, value, lifetime, tags...)
	})
}

// Invalidate deletes keys of any type. It goes on past a shard that fails.
func (s Strings) Invalidate(ctx context.Context, names ...string) error {
	const slotsAtOnce = 32
	bySlot := map[int][]string{}
	for _, name := range names {
		bySlot[SlotOfName(name)] = append(bySlot[SlotOfName(name)], name)
	}
	var all errgroup.Group
	all.SetLimit(slotsAtOnce)
	for slot, names := range bySlot {
		all.Go(func() error {
			return s.OnSlot(ctx, slot, func(r Route) error { return r.strings().Invalidate(ctx, names...) })
		})
	}
	return all.Wait()
}

// InvalidateTag refuses any tag.
func (s Strings) InvalidateTag(ctx context.Context, tags ...string) error {
	return copies.Strings{}.InvalidateTag(ctx, tags...)
}

// Clear empties every shard.
func (s Strings) Clear(ctx context.Context) error {
	if _, err := s.First(); err != nil {
		return err
	}
	var all errgroup.Group
	for _, shard := range s.Layout().Shards {
		all.Go(func() error { return shard.Route().strings().Clear(ctx) })
	}
	return all.Wait()
}

// Acquire returns the value, or a token. It waits while another holds the lease, or the slot is moving.
func (s Strings) Acquire(ctx context.Context, name string) (cachecore.Result[item.Item], string, error) {
	const interval = 50 * time.Millisecond
	for giveUp := time.Now().Add(2 * redirectPatience); time.Now().Before(giveUp); {
		result, token, err := s.acquire(ctx, name, copies.Leases.Acquire)
		if !errors.Is(err, errMoving) {
			return result, token, err
		}
		if err := sleepUntil(ctx, time.Now().Add(interval)); err != nil {
			return result, "", err
		}
	}
	return cachecore.Result[item.Item]{}, "", errMoving
}

// TryAcquire is Acquire, but does not wait.
func (s Strings) TryAcquire(ctx context.Context, name string) (cachecore.Result[item.Item], string, error) {
	return s.acquire(ctx, name, copies.Leases.TryAcquire)
}

var errMoving = fmt.Errorf("%w: a key gets no lease while the Cluster moves its slot", cachecore.ErrUnavailable)

func (s Strings) acquire(
	ctx context.Context, name string,
	take func(copies.Leases, context.Context, string) (cachecore.Result[item.Item], string, error),
) (result cachecore.Result[item.Item], token string, err error) {
	err = s.OnSlot(ctx, SlotOfName(name), func(r Route) (err error) {
		if !r.Past {
			result, token, err = take(r.leases(), ctx, name)
		} else if result, err = r.strings().Lookup(ctx, name); errors.Is(err, cachecore.ErrNotFound) {
			return errMoving
		}
		return err
	})
	return result, token, err
}

// Fill stores a value if the key has not changed since Acquire.
func (s Strings) Fill(
	ctx context.Context, name, token string, value item.Item, lifetime time.Duration, tags ...string,
) error {
	return s.onLease(name, func(l copies.Leases) error { return l.Fill(ctx, name, token, value, lifetime, tags...) })
}

// Renew is [cachecore.Leases.Renew].
func (s Strings) Renew(ctx context.Context, name, token string) error {
	return s.onLease(name, func(l copies.Leases) error { return l.Renew(ctx, name, token) })
}

// Release is [cachecore.Leases.Release].
func (s Strings) Release(ctx context.Context, name, token string) error {
	return s.onLease(name, func(l copies.Leases) error { return l.Release(ctx, name, token) })
}

// onLease ends a lease whose slot moves.
func (s Strings) onLease(name string, run func(copies.Leases) error) error {
	route, err := s.RouteTo(s.Layout(), SlotOfName(name))
	if err == nil && !route.Past {
		err = run(route.leases())
	}
	if route.Past || IsRedirect(err) {
		return cachecore.ErrLeaseLost
	}
	return err
}
