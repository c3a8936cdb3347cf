package shards

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
)

// slotKeeper implements copies.Slots.
type slotKeeper struct{ *Shard }

// Confirm passes while the shard is being opened, which a view must wait for. It holds nothing then.
func (k slotKeeper) Confirm(ctx context.Context) error {
	if !k.opened.Load() {
		return nil
	}
	return k.cluster.survey.confirm(ctx, k.Address(), freshFor)
}

func (k slotKeeper) Predecessors() (all []*copies.Keyspace) {
	layout := k.cluster.Layout()
	for _, m := range layout.unsettled() {
		if m.to == k.Shard && m.from != nil && m.from.Address() == k.Address() && !slices.Contains(all, m.from.Keyspace) {
			all = append(all, m.from.Keyspace)
		}
	}
	return all
}

// Settle has one way out of every failure. Once the settling time is over, each pod that is not cut off has had a
// heartbeat since the write, and with it Redis's announcement or the news of the move.
func (k slotKeeper) Settle(ctx context.Context, change cachecore.Change, failure error) error {
	if k.cluster.options.Plan.Channel.Eventual {
		return nil
	}
	latest := time.Now().Add(settling)
	if k.cluster.survey.confirm(ctx, k.Address(), confirmedFor) != nil {
		return sleepUntil(ctx, latest)
	}
	layout := k.cluster.Layout()
	others := layout.holdersOf(change, k.Shard, latest)
	if failure != nil && !k.left.Load() {
		others[nil] = latest
	}
	delete(others, k.Shard)
	var told sync.WaitGroup
	for s, until := range others {
		told.Go(func() {
			telling, cancel := context.WithDeadline(ctx, until)
			defer cancel()
			if s == nil || s.DropEverywhere(telling, change) != nil {
				<-telling.Done()
			}
		})
	}
	told.Wait()
	return context.Cause(ctx)
}

// holdersOf returns the shards in which a pod may have a copy of what was written on one, each with the time at which
// it no longer can. A nil shard is one that cannot be told.
func (l *Layout) holdersOf(change cachecore.Change, writtenOn *Shard, latest time.Time) map[*Shard]time.Time {
	holders, moves := map[*Shard]time.Time{}, l.unsettled()
	for _, name := range change.Names {
		_, key, _ := item.UserKey(name)
		if change.Partial && key == "" {
			continue
		}
		slot := cachecore.SlotOf(key)
		holders[l.Owner(slot)] = latest
		for i := range moves {
			if moves[i].slots.Has(slot) {
				holders[moves[i].from] = later(holders[moves[i].from], moves[i].settles)
			}
		}
	}
	if !change.Partial {
		return holders
	}
	// It may have changed any key of that server.
	for _, s := range l.Shards {
		if s.Address() == writtenOn.Address() {
			holders[s] = latest
		}
	}
	for i := range moves {
		if m := &moves[i]; m.to == nil || m.to.Address() == writtenOn.Address() {
			holders[m.from] = later(holders[m.from], m.settles)
		}
	}
	return holders
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func sleepUntil(ctx context.Context, end time.Time) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(time.Until(end)):
		return nil
	}
}
