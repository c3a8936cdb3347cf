// Package failover lets the entries in Redis outlive a change of master. docs/failover.md says where that ends.
//
// The channel's subscribers are witnesses: each remembers the latest changes, repeats those that a new master lacks,
// and then vouches for its entries. It takes a majority. So a write may be acknowledged only if those who
// missed it are too few to vouch by themselves, or if Redis's replicas have it.
package failover

import (
	"context"
	"errors"
	"fmt"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// mastersPerMessage bounds how often a message follows the master to another server.
const mastersPerMessage = 3

// Replay is one replica's part in that.
type Replay[V any] struct {
	Life   *life.Span
	Levels *levels.Stack[V]
	// Unmade repeats an invalidation until it is made. Unannounced, which may be nil, tells the other replicas of one.
	Unmade, Unannounced *backlog.Backlog

	// heir is the level whose entries can outlive a failover. It and witness are nil if there is none.
	heir    *levels.External[V]
	witness *witness
}

// Attach gives a channel its Witness, if its subscribers can vouch for the deepest Redis level.
func (r *Replay[V]) Attach(to *channel.Options) {
	l := r.Levels.DeepestRedis()
	if l == nil || !l.Redis.CanInherit() || !to.Acknowledged || l.Redis.Shards.Client != to.Shards.Client {
		return
	}
	r.heir, r.witness = l, &witness{
		Options: to, scripts: compile(to.Shards), onTakeover: func(t takeover) { r.Life.TryGo(func() { r.vouch(t) }) },
	}
	to.Witness = r.witness
}

// Follow has each level count its failovers. It comes after Attach, if there is a channel.
func (r *Replay[V]) Follow() {
	for _, l := range r.Levels.External {
		if l.Redis != nil && l.Redis.CanInherit() {
			report := func(err error) { r.Levels.Report(fmt.Errorf("%s: %w", l, err)) }
			r.Life.Go(func() { l.Redis.FollowFailovers(l == r.heir && r.witness.Receiver != nil, report) })
		}
	}
}

// vouch repeats what a new master lacks. It does so in spite of a doubt too, since the others may have none.
func (r *Replay[V]) vouch(t takeover) {
	ctx, store := r.Life.Context(), r.heir.Redis
	if t.doubt != nil {
		store.Doubt(t.master, t.doubt)
	}
	lostAny := len(t.lost.Keys) > 0 || len(t.lost.Tags) > 0 || t.lost.All
	if lostAny {
		if err := r.Levels.Drop(ctx, t.lost, len(r.Levels.External)); err != nil {
			r.Unmade.Add(t.lost)
			store.Doubt(t.master, fmt.Errorf("the changes that the new master lacks could not be repeated: %w", err))
			return
		}
	}
	if t.doubt == nil {
		if err := store.Vouch(ctx, t.parent, t.master, r.witness.ID, t.quorum); err != nil {
			store.Doubt(t.master, err)
		}
	}
	// A replica that was cut off comes after the verdict, when the others may have copied those entries.
	if lostAny && r.Unannounced != nil {
		r.Unannounced.Add(t.lost)
	}
}

// Announce publishes a change that was begun at the given instant. If it was made on one master and
// is announced on the next, no witness knows that the next may lack it. So around a failover it is made again.
func (r *Replay[V]) Announce(
	ctx context.Context, inv backlog.Invalidation, began clock.Instant,
	publish func(context.Context, backlog.Invalidation) error,
) (err error) {
	if r.heir == nil {
		return publish(ctx, inv)
	}
	for range mastersPerMessage {
		movedAt, hasMoved := r.witness.lastMove()
		var repeatErr error
		if hasMoved && began-movedAt < redisstore.LongestUnannounced {
			repeatErr = r.repeatOnHeir(context.WithoutCancel(ctx), inv)
		}
		err = errors.Join(repeatErr, publish(ctx, inv))
		if latest, _ := r.witness.lastMove(); latest == movedAt {
			return err
		}
	}
	return errors.Join(err, r.heir.Failure(errors.New("the master keeps changing")))
}

// LastMove changes whenever this replica sees another master answer.
func (r *Replay[V]) LastMove() (at clock.Instant) {
	if r.heir != nil {
		at, _ = r.witness.lastMove()
	}
	return at
}

// repeatOnHeir leaves a value alone that the current master took, or copied.
func (r *Replay[V]) repeatOnHeir(ctx context.Context, inv backlog.Invalidation) error {
	keys := inv.Keys
	inv.Keys = nil
	return errors.Join(
		r.heir.Failure(r.heir.Redis.DeleteInherited(ctx, keys)), r.Levels.DropNearer(ctx, r.heir, keys, nil),
		r.Levels.Drop(ctx, inv, len(r.Levels.External)),
	)
}
