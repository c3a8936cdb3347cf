package shards

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestAWriteConcernsTheFormerShardOfItsSlotUntilTheMoveHasSettled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to, slot := &Shard{}, &Shard{}, cachecore.SlotOf("k")
		from.follow("from")
		to.follow("to")
		after := func(earlier *Layout, owner int) *Layout {
			masters := []*topology.Master{{ID: "from"}, {ID: "to"}}
			masters[owner].Slots.Add(slot)
			l := newLayout([]*Shard{from, to}, masters)
			l.noteMoves(earlier, func(*Shard) bool { return false })
			return l
		}
		concerns := func(l *Layout, s *Shard, change cachecore.Change) bool {
			_, holds := l.holdersOf(change, to, time.Now())[s]
			return holds
		}
		named, unnamed := cachecore.Change{Names: []string{"k"}}, cachecore.Change{Names: []string{""}, Partial: true}

		first := after(&Layout{}, 0)
		testenv.Equal(t, "a new pod waits for whoever had the slot", concerns(first, nil, named), true)
		time.Sleep(settling + 1)
		testenv.Equal(t, "it may hold the slot then", first.MayHold(slot), true)

		second := after(first, 1)
		testenv.Equal(t, "the slot may be held", second.MayHold(slot), false)
		testenv.Equal(t, "the former shard is told", concerns(second, from, named) && concerns(second, from, unnamed), true)
		testenv.Equal(t, "the write waits", concerns(second, nil, named), false)
		time.Sleep(settling + 1)
		testenv.Equal(t, "the slot may be held later", second.MayHold(slot), true)
		testenv.Equal(t, "it is told later", concerns(second, from, named) || concerns(second, from, unnamed), false)
	})
}
