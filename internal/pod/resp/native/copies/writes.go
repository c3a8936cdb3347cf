package copies

import (
	"context"
	"fmt"
	"slices"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const (
	// anyKey stands for the keys of its database that a write may have changed and did not name.
	anyKey = ""
	// maxNamed keys are looked up one by one. Among more, a barrier costs little.
	maxNamed = 1024
)

// Writes is what some commands may have changed. The zero value has none.
type Writes struct {
	keys []writtenKey
	// partial is set if keys has an anyKey, and everywhere if the databases are not known either.
	partial, everywhere bool
	// barrier, unless nil, has gone with the writes to the pods in told.
	barrier *cachecore.Telling
	told    []string
}

type writtenKey struct {
	db  int
	key string
}

func writesOf(names ...string) *Writes {
	w := &Writes{}
	for _, name := range names {
		db, key, _ := item.UserKey(name)
		w.keys = append(w.keys, writtenKey{db, key})
	}
	return w
}

// Add notes a command that writes, with its keys.
func (w *Writes) Add(cmd *upstream.Command, db int, keys [][]byte) {
	isComplete := !cmd.WritesElsewhere && !cmd.CrossesDatabases && len(w.keys)+len(keys) <= maxNamed
	if !isComplete {
		w.addAny(db)
	}
	w.everywhere = w.everywhere || cmd.CrossesDatabases
	for i := 0; i < len(keys) && len(w.keys) < maxNamed; i++ {
		w.keys = append(w.keys, writtenKey{db, string(keys[i])})
	}
}

// LoseDatabase is for a SELECT whose outcome is not known when the later writes are added.
func (w *Writes) LoseDatabase(db int) {
	w.addAny(db)
	w.everywhere = true
}

func (w *Writes) addAny(db int) {
	w.partial = true
	if mark := (writtenKey{db, anyKey}); !slices.Contains(w.keys, mark) {
		w.keys = slices.Insert(w.keys, 0, mark)
	}
}

func (w *Writes) each(yield func(key string) bool) {
	for i := 0; i < len(w.keys) && yield(w.keys[i].key); i++ {
		continue
	}
}

// Reset leaves none.
func (w *Writes) Reset() {
	const keptCapacity = 16
	if w.barrier != nil {
		w.barrier.Close()
	}
	clear(w.keys)
	*w = Writes{keys: w.keys[:0]}
	if cap(w.keys) > keptCapacity {
		w.keys = nil
	}
}

// concern reports whether a pod may have a copy of something that was written. A script can select another database,
// which counts as a direct write for the other tiers there.
func (w *Writes) concern(note *families.Note, tier string) bool {
	if w.everywhere || w.partial && note.Tier == tier {
		return note.HoldsAny()
	}
	return slices.ContainsFunc(w.keys, func(k writtenKey) bool {
		return note.Holds(k.db, k.key) || w.partial && k.key == anyKey && note.HoldsIn(k.db)
	})
}

func (w *Writes) change(holders []string) cachecore.Change {
	change := cachecore.Change{Partial: w.partial, Holders: holders}
	for _, written := range w.keys {
		change.Names = append(change.Names, item.KeyIn(written.db, written.key))
	}
	return change
}

// holdersOf returns nil unless it knows them.
func (k *Keyspace) holdersOf(ctx context.Context, w *Writes) (ids []string, known bool) {
	if k.plan.Channel.Eventual {
		return nil, true
	}
	return k.directory.Holders(ctx, func(note *families.Note) bool { return w.concern(note, k.tier) })
}

// BarrierOf returns the commands of the barrier that the writes will most likely need, to be sent right behind them.
func (k *Keyspace) BarrierOf(ctx context.Context, w *Writes) (commands [][]byte) {
	if w.told, _ = k.holdersOf(ctx, w); len(w.told) == 0 {
		return nil
	}
	w.barrier = k.Mirror.Prepare(w.change(w.told))
	for _, channel := range w.barrier.Channels {
		commands = append(commands, wire.AppendWords(nil, k.publishCommand(), channel, string(w.barrier.Payload)))
	}
	return commands
}

// Settle follows writes that have run, and returns once no pod has a copy from before them. That takes a barrier only
// if another pod may hold one of their keys. onLine is set if their replies came on the line of their database.
func (k *Keyspace) Settle(ctx context.Context, w *Writes, onLine bool) error {
	if len(w.keys) == 0 {
		return nil
	}
	err := k.settleHere(ctx, w, onLine)
	if k.IsShard() {
		err = k.slots.Settle(ctx, w.change(nil), err)
	}
	if err != nil {
		return fmt.Errorf("the write has run, but other pods may not have heard of it: %w", err)
	}
	return nil
}

func (k *Keyspace) settleHere(ctx context.Context, w *Writes, onLine bool) error {
	if k.Untracked() != "" {
		return nil
	}
	heard := k.dropOwn(ctx, w, onLine)
	k.Tracking.Written(w.each, w.partial)
	var holders []string
	known := k.plan.Channel.Eventual
	if heard {
		holders, known = k.holdersOf(ctx, w)
	}
	if known { // otherwise the pod hears its own barrier, and counts that
		k.noteCost(w, len(holders) > 0)
	}
	switch isUntold := func(id string) bool { return !slices.Contains(w.told, id) }; {
	case !known || slices.ContainsFunc(holders, isUntold):
		return k.Mirror.Tell(ctx, w.change(holders))
	case len(holders) > 0:
		return w.barrier.Await(ctx)
	default:
		return nil
	}
}

// dropOwn drops this pod's copies, and reports whether it has heard of all that came before the writes.
func (k *Keyspace) dropOwn(ctx context.Context, w *Writes, onLine bool) (heard bool) {
	db := w.keys[0].db
	if w.partial || slices.ContainsFunc(w.keys, func(k writtenKey) bool { return k.db != db }) {
		return k.CatchUp(ctx)
	}
	for _, written := range w.keys {
		if k.Families.Known(db, written.key).Held() {
			k.Mirror.Drop([]string{written.key})
		}
	}
	line := k.Lines.InUse(db)
	return onLine || !line.Stalled() && line.Track(ctx) == nil
}

// noteCost counts a pod's own writes. It hears of no others to what it does not hold, so there it takes each pod to
// write as it does.
func (k *Keyspace) noteCost(w *Writes, hasBarrier bool) {
	pods := families.Points(k.directory.Pods())
	// A write of what is held, and has no barrier, has shown that it needs none.
	barriers := func(isHeld bool) families.Points {
		switch {
		case isHeld && hasBarrier:
			return 1
		case isHeld || pods == 1 || k.plan.Channel.Eventual:
			return 0
		default:
			return pods
		}
	}
	for _, written := range w.keys {
		if w.partial && written.key == anyKey {
			k.Usage.BlindWrite(written.db, barriers(k.Families.HoldsAny())*families.BlindBarrier)
		} else if f := k.Families.Known(written.db, written.key); f != nil {
			k.Usage.Write(written.db, written.key, min(barriers(f.Held())*families.Barrier, families.Announcement))
		}
	}
}

// WriteNothing gives a link a last write for WAIT, which follows the client's own that went over other links.
// Redis replicates a message, though it changes no key. A Cluster does not.
func (k *Keyspace) WriteNothing(link *upstream.Link) (err error) {
	if name := k.ChannelName + "#wait"; k.IsShard() {
		_, err = link.Do("EVAL", touch, "1", name, "0")
	} else {
		_, err = link.Do("PUBLISH", name, "")
	}
	return err
}
