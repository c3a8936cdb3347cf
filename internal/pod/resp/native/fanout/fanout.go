// Package fanout owns how a command for one Redis is spread over the shards of a Cluster, and how their replies are
// joined into the one that the client expects. It has only pure functions.
package fanout

import (
	"slices"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// Any is the Slot of a command with no key, and the Shard of one that any shard can serve.
const Any = -1

// Part is one command for one shard.
type Part struct {
	Args [][]byte
	// Shard is an index. It counts only if Slot is Any.
	Slot, Shard int
}

// Plan is what becomes of a command.
type Plan struct {
	Parts []Part
	// Join takes the reply to each part. It is nil if the only part's reply is the client's.
	Join func([]wire.Reply) wire.Reply
}

// Cluster is what a Plan depends on.
type Cluster struct {
	Shards int
	// Digest changes whenever a key may have gone to another server.
	Digest uint32
	// OwnPrefix starts the pods' own keys. CommonKeys are those of them that no shard knows to leave out of its count.
	OwnPrefix  string
	CommonKeys []string
}

// Of returns the plan of a command, given its name and keys, or else its refusal.
func Of(name string, args, keys [][]byte, c *Cluster) (Plan, wire.Reply) {
	slot, isOne := SlotOf(keys)
	if plan := ofAllShards[name]; plan != nil {
		return plan(args, c)
	}
	switch split := ofManySlots[name]; {
	case len(keys) == 0 && strings.Contains(name, "."):
		return Plan{}, wire.Failure("ERR the '%s' command is refused on a Cluster: it names no key, "+
			"so one shard would answer for all", name)
	case isOne:
		return Plan{Parts: []Part{{Args: args, Slot: slot, Shard: Any}}}, wire.Reply{}
	case split != nil:
		return split(args)
	default:
		return Plan{}, CrossSlot("'" + name + "'")
	}
}

// SlotOf returns the slot of some keys, unless they have several. With no keys it is Any.
func SlotOf(keys [][]byte) (slot int, isOne bool) {
	slot = Any
	for i, key := range keys {
		own := cachecore.SlotOf(string(key))
		if i > 0 && own != slot {
			return slot, false
		}
		slot = own
	}
	return slot, true
}

// CoversAllShards reports whether a command does, and so cannot be in a transaction.
func CoversAllShards(name string) bool { return ofAllShards[name] != nil && name != "info" }

// CrossSlot is the refusal of something that would have to be atomic over several slots.
func CrossSlot(what string) wire.Reply {
	return wire.Failure("CROSSSLOT Keys in request don't hash to the same slot: %s is atomic, which on a Cluster it can "+
		"be only within one slot; give its keys the same {hash tag}", what)
}

// unlessFailed returns the first failure, since what has been joined without a shard would pass for the whole.
func unlessFailed(join func([]wire.Reply) wire.Reply) func([]wire.Reply) wire.Reply {
	return func(replies []wire.Reply) wire.Reply {
		if i := slices.IndexFunc(replies, hasFailed); i >= 0 {
			return replies[i]
		}
		return join(replies)
	}
}

func hasFailed(r wire.Reply) bool { return r.Failed() }

func first(replies []wire.Reply) wire.Reply { return replies[0] }

func sum(replies []wire.Reply) wire.Reply {
	var total int64
	for _, r := range replies {
		total += r.Number
	}
	return wire.Number(total)
}
