package fanout

import (
	"bytes"
	"slices"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// ofManySlots are the commands that are the same as one for each slot. Each slot's part is still atomic.
var ofManySlots = map[string]func(args [][]byte) (Plan, wire.Reply){
	"mget": mget, "mset": mset, "del": counted, "unlink": counted, "exists": counted, "touch": counted,
}

// bySlot groups arguments that come in runs of a length, each starting with a key. It also returns each run's part.
func bySlot(args [][]byte, length int) (parts []Part, partOf []int) {
	places := map[int]int{}
	for run := range slices.Chunk(args[1:], length) {
		slot := cachecore.SlotOf(string(run[0]))
		place, known := places[slot]
		if !known {
			place, places[slot] = len(parts), len(parts)
			parts = append(parts, Part{Args: append(make([][]byte, 0, 1+length), args[0]), Slot: slot, Shard: Any})
		}
		parts[place].Args, partOf = append(parts[place].Args, run...), append(partOf, place)
	}
	return parts, partOf
}

func counted(args [][]byte) (Plan, wire.Reply) {
	parts, _ := bySlot(args, 1)
	return Plan{Parts: parts, Join: unlessFailed(sum)}, wire.Reply{}
}

func mset(args [][]byte) (Plan, wire.Reply) {
	if len(args)%2 == 0 {
		return Plan{}, wire.WrongArity("mset")
	}
	parts, _ := bySlot(args, 2)
	return Plan{Parts: parts, Join: unlessFailed(first)}, wire.Reply{}
}

var get = []byte("GET")

// mget reads a key that is alone in its slot with GET, whose copy in memory all reads of it share.
func mget(args [][]byte) (Plan, wire.Reply) {
	parts, partOf := bySlot(args, 1)
	for _, part := range parts {
		if len(part.Args) == 2 {
			part.Args[0] = get
		}
	}
	join := func(replies []wire.Reply) wire.Reply {
		values := make([]wire.Reply, len(partOf))
		for i, place := range partOf {
			switch reply := &replies[place]; {
			case reply.Failed() && bytes.HasPrefix(reply.Text, []byte("WRONGTYPE")):
				values[i] = wire.Null
			case reply.Failed():
				return *reply
			case len(reply.Items) > 0:
				values[i], reply.Items = reply.Items[0], reply.Items[1:]
			default:
				values[i] = *reply
			}
		}
		return wire.Array(values...)
	}
	return Plan{Parts: parts, Join: join}, wire.Reply{}
}
