package coherence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

const keysPerAnnouncement = 512

// Announce tells the other replicas that keys have been changed here.
func (r *Replica[V]) Announce(ctx context.Context, keys ...string) error {
	return r.announce(ctx, backlog.Invalidation{Keys: keys}, r.Levels.Clock.Now())
}

func (r *Replica[V]) announce(ctx context.Context, inv backlog.Invalidation, began clock.Instant) error {
	if !r.sends {
		return nil
	}
	if len(inv.Keys) != 1 || len(inv.Tags) > 0 {
		return r.announceNow(ctx, inv, began)
	}
	var branch int
	if r.branches != nil {
		branch = r.branches.BranchOf(inv.Keys[0])
	}
	// Concurrent writes share a message, and so its delivery to each replica and each answer.
	shared, _ := r.announcements.Add(branch, inv.Keys[0], func(keys []string) error {
		return r.announceNow(r.Calls.Context(), backlog.Invalidation{Keys: keys}, r.Levels.Clock.Now())
	})
	return cmp.Or(shared.Await(ctx))
}

// announceNow sends a message that fails again later. The levels have changed, and the replicas that
// kept their subscriptions would otherwise serve the old value until it expires.
func (r *Replica[V]) announceNow(ctx context.Context, inv backlog.Invalidation, began clock.Instant) error {
	err := r.Replay.Announce(ctx, inv, began, r.publishAll)
	if errors.Is(err, channel.ErrUnconfirmed) && len(r.Levels.External) > 0 {
		r.unannounced.Add(inv)
	}
	return err
}

func (r *Replica[V]) announceAgain(ctx context.Context, inv backlog.Invalidation) error {
	return onlyUnconfirmed(r.publishAll(ctx, inv))
}

func onlyUnconfirmed(err error) error {
	if errors.Is(err, channel.ErrUnconfirmed) {
		return err
	}
	return nil
}

// publishAll goes on until a message may not have been published. Any other failure is a replica's,
// which goes on trying by itself.
func (r *Replica[V]) publishAll(ctx context.Context, inv backlog.Invalidation) (failure error) {
	// A late fill may be in a shared custom level until its replica hears the first round, and others
	// may copy it from there meanwhile.
	rounds := 1
	if slices.ContainsFunc(r.Levels.External, func(l *levels.External[V]) bool { return l.Custom != nil && !l.Private }) {
		rounds = 2
	}
	for range rounds {
		for m := range messagesOf(inv) {
			if err := r.publish(ctx, m, nil); errors.Is(err, channel.ErrUnconfirmed) {
				return err
			} else if failure == nil {
				failure = err
			}
		}
	}
	return failure
}

// Broadcast applies m in a cache with no Redis level. There only the channel can put concurrent
// writes in one order, so this replica applies its own where the others do: when it arrives.
func (r *Replica[V]) Broadcast(ctx context.Context, m channel.Message, apply func()) error {
	if r.sends && r.receives {
		return r.publish(ctx, m, apply)
	}
	apply()
	if !r.sends {
		return nil
	}
	return r.publish(ctx, m, nil)
}

func (r *Replica[V]) publish(ctx context.Context, m channel.Message, inOrder func()) error {
	if r.branches != nil {
		return channelFailure(ctx, r.branches.Publish(ctx, r.addressed(m)))
	}
	return channelFailure(ctx, r.Channel.Publish(ctx, r.addressed(m), inOrder))
}

// addressed says whose a message is, and which levels need no change by those who hear it.
func (r *Replica[V]) addressed(m channel.Message) channel.Message {
	m.Group, m.Handled = r.Group, r.sharedNames
	if m.Op == channel.DropTags {
		m.Handled = slices.Concat(r.sharedNames, r.spareNames)
	}
	return m
}

// channelFailure returns nil for no error.
func channelFailure(ctx context.Context, err error) error {
	switch cause := context.Cause(ctx); {
	case err == nil:
		return nil
	case cause != nil && !errors.Is(err, channel.ErrUnconfirmed):
		return cause
	case cause != nil && !errors.Is(err, cause):
		err = fmt.Errorf("%w: %w", cause, err)
	}
	return errs.Unavailable("channel", err)
}

// messagesOf splits an invalidation into messages that no subscriber is dropped for.
func messagesOf(inv backlog.Invalidation) iter.Seq[channel.Message] {
	return func(yield func(channel.Message) bool) {
		if inv.All {
			yield(channel.Clearing(inv.Within))
			return
		}
		keys := channel.Message{Op: channel.DropKeys, Names: inv.Keys}
		for _, m := range [...]channel.Message{keys, {Op: channel.DropTags, Names: inv.Tags}} {
			for rest := m.Names; len(rest) > 0; rest = rest[len(m.Names):] {
				count := 0
				for size := 0; count < len(rest) && size < channel.MaxSize; count++ {
					size += len(rest[count]) + 1
				}
				m.Names = rest[:count]
				if !yield(m) {
					return
				}
			}
		}
	}
}

// Carry returns a message about key, with the entry in it if that is small and can be encoded.
// Otherwise the other replicas drop the key.
func (r *Replica[V]) Carry(
	op channel.Op, key string, e *entry.Entry[V], encoded entry.Encoded[V],
) (channel.Message, error) {
	m := channel.Message{Op: op, Names: []string{key}}
	if !r.sends || len(r.Levels.All) == 0 {
		return m, nil
	}
	carried, err := r.Levels.Record(key, e, encoded, r.Codec)
	switch {
	case errors.Is(err, errs.ErrEncode):
		r.Levels.Report(fmt.Errorf("only this replica holds the value: %w", err))
	case err != nil:
		return m, err
	case len(carried.Payload) <= channel.MaxSize:
		m.Record = carried.Encode(record.None)
		// The channel sends whole milliseconds, and none means no expiry.
		if ttl := e.HeldFor(r.Levels.Clock.Now()); ttl > 0 {
			m.TTL = max(ttl, time.Millisecond)
		}
	}
	return m, nil
}

// Carried returns the entry in a message, or nil.
func (r *Replica[V]) Carried(m channel.Message) *entry.Entry[V] {
	if len(m.Record) == 0 {
		return nil
	}
	if m.TTL == 0 {
		m.TTL = -1
	}
	var e entry.Entry[V]
	maker := r.Levels.Maker
	carried, err := record.Decode(m.Record, maker.MaxValueSize)
	if err == nil {
		e, err = maker.Decode(m.Names[0], entry.Encoded[V]{Record: carried, Codec: r.Codec}, maker.Clock.Now(), m.TTL)
	}
	if err != nil {
		r.Levels.Report(fmt.Errorf("%w: channel: %w", errs.ErrDecode, err))
		return nil
	}
	return &e
}

// TellFirstRelease is channel.TellFirstRelease. The message names no level as handled, so it is applied to all.
func (r *Replica[V]) TellFirstRelease(ctx context.Context, m channel.Message) (allAnswered bool, err error) {
	if !r.sends {
		return true, nil
	}
	m.Group = r.Group
	allAnswered, err = r.Channel.TellFirstRelease(ctx, m)
	return allAnswered, errs.Unavailable("channel", err)
}
