package shards

import (
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
)

// Layout is the shards at one time. It never changes.
type Layout struct {
	// Shards are in the order of their lowest slots.
	Shards []*Shard
	// Digest is the same in two pods that know the same masters with the same slots.
	Digest uint32

	// masters has that of each shard, and owners one more than the index of each slot's.
	masters []*topology.Master
	owners  [topology.SlotCount]uint16
	// moves are those that had not settled when the layout was made. The last settles last.
	moves []move
}

// move is slots that this pod has seen go from one shard to another.
type move struct {
	slots topology.Slots
	// from is nil if it is not known, or cannot be told.
	from, to *Shard
	settles  time.Time
}

func newLayout(all []*Shard, masters []*topology.Master) *Layout {
	l, digest := &Layout{Shards: all, masters: masters}, fnv.New32a()
	for i, m := range masters {
		_, _ = fmt.Fprint(digest, m.ID, m.Slots)
		for slot := range m.Slots.All() {
			l.owners[slot] = uint16(i + 1)
		}
	}
	l.Digest = digest.Sum32()
	return l
}

// Owner returns nil for a slot that no master has.
func (l *Layout) Owner(slot int) *Shard {
	if l.owners[slot] == 0 {
		return nil
	}
	return l.Shards[l.owners[slot]-1]
}

// Has reports whether a shard is still in use.
func (l *Layout) Has(s *Shard) bool { return slices.Contains(l.Shards, s) }

// nextOwner returns the shard to which a slot is being moved key by key, or nil.
func (l *Layout) nextOwner(slot int) *Shard {
	if l.owners[slot] == 0 || len(l.masters[l.owners[slot]-1].Leaving) == 0 {
		return nil
	}
	id := l.masters[l.owners[slot]-1].Leaving[slot]
	if i := slices.IndexFunc(l.masters, func(m *topology.Master) bool { return m.ID == id }); i >= 0 {
		return l.Shards[i]
	}
	return nil
}

// unsettled returns the moves that some pod may not know of yet.
func (l *Layout) unsettled() []move {
	moves := l.moves
	if len(moves) == 0 {
		return nil
	}
	for now := time.Now(); len(moves) > 0 && now.After(moves[0].settles); {
		moves = moves[1:]
	}
	return moves
}

// MayHold reports whether memory may keep, or answer, the keys of a slot.
func (l *Layout) MayHold(slot int) bool {
	moves := l.unsettled()
	for i := range moves {
		if moves[i].slots.Has(slot) {
			return false
		}
	}
	return l.nextOwner(slot) == nil
}

// noteMoves adds the differences from an earlier layout to the moves of that one. To a new pod, all slots have moved.
func (l *Layout) noteMoves(earlier *Layout, isUntellable func(*Shard) bool) {
	l.moves = slices.Clone(earlier.unsettled())
	settles, known := time.Now().Add(settling), len(l.moves)
	for slot := range topology.SlotCount {
		from, to := earlier.Owner(slot), l.Owner(slot)
		if from != nil && isUntellable(from) {
			from = nil
		}
		if from == to {
			continue
		}
		i := known
		for i < len(l.moves) && (l.moves[i].from != from || l.moves[i].to != to) {
			i++
		}
		if i == len(l.moves) {
			l.moves = append(l.moves, move{from: from, to: to, settles: settles})
		}
		l.moves[i].slots.Add(slot)
	}
}
