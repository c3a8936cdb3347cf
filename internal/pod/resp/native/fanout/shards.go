package fanout

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

type planner func(args [][]byte, c *Cluster) (Plan, wire.Reply)

// ofAllShards are the commands that concern a whole server.
var ofAllShards = map[string]planner{
	"scan": scan, "dbsize": dbsize, "randomkey": randomKey, "info": onEach(joinInfo),
	"keys": onEach(unlessFailed(concatenated)), "pubsub|shardchannels": onEach(unlessFailed(concatenated)),
	"pubsub|shardnumsub": onEach(unlessFailed(merged(func(a, b int64) int64 { return a + b }))),

	"flushall": same, "flushdb": same, "script|load": same, "script|flush": same,
	"function|load": same, "function|delete": same, "function|flush": same, "function|restore": same,

	"script|exists": least, "wait": least, "waitaof": least,
	"script|kill": onEach(killed), "function|kill": onEach(killed),
}

var (
	same  = onEach(unlessFailed(first))
	least = onEach(unlessFailed(merged(func(a, b int64) int64 { return min(a, b) })))
)

func onEach(join func([]wire.Reply) wire.Reply) planner {
	return func(args [][]byte, c *Cluster) (Plan, wire.Reply) {
		return Plan{Parts: forEachShard(args, c), Join: join}, wire.Reply{}
	}
}

func forEachShard(args [][]byte, c *Cluster) []Part {
	parts := make([]Part, c.Shards)
	for i := range parts {
		parts[i] = Part{Args: args, Slot: Any, Shard: i}
	}
	return parts
}

func concatenated(replies []wire.Reply) wire.Reply {
	all := replies[0]
	for _, r := range replies[1:] {
		all.Items = append(all.Items, r.Items...)
	}
	return all
}

// merged joins a number, or the numbers in a list, place by place.
func merged(join func(a, b int64) int64) func([]wire.Reply) wire.Reply {
	return func(replies []wire.Reply) wire.Reply {
		all := replies[0]
		for _, r := range replies[1:] {
			all.Number = join(all.Number, r.Number)
			for i := range min(len(all.Items), len(r.Items)) {
				all.Items[i].Number = join(all.Items[i].Number, r.Items[i].Number)
			}
		}
		return all
	}
}

// killed prefers the reply of a shard that had a script to stop.
func killed(replies []wire.Reply) wire.Reply {
	wasBusy := func(r wire.Reply) bool { return !bytes.HasPrefix(r.Text, []byte("NOTBUSY")) }
	return replies[max(slices.IndexFunc(replies, wasBusy), 0)]
}

func dbsize(args [][]byte, c *Cluster) (Plan, wire.Reply) {
	parts, shards := forEachShard(args, c), c.Shards
	for _, key := range c.CommonKeys {
		parts = append(parts, Part{Args: [][]byte{[]byte("EXISTS"), []byte(key)}, Slot: cachecore.SlotOf(key), Shard: Any})
	}
	return Plan{Parts: parts, Join: func(replies []wire.Reply) wire.Reply {
		size := unlessFailed(sum)(replies[:shards])
		size.Number = max(size.Number-sum(replies[shards:]).Number, 0)
		return size
	}}, wire.Reply{}
}

// randomKey asks many times, since each shard has a few of the pods' own keys, and may have only one other.
func randomKey(args [][]byte, c *Cluster) (Plan, wire.Reply) {
	const tries = 32
	ownPrefix := []byte(c.OwnPrefix + "#")
	join := unlessFailed(func(replies []wire.Reply) wire.Reply {
		keys := slices.DeleteFunc(replies, func(r wire.Reply) bool {
			return r.Kind == '_' || bytes.HasPrefix(r.Text, ownPrefix)
		})
		if len(keys) == 0 {
			return wire.Null
		}
		return keys[rand.IntN(len(keys))]
	})
	return Plan{Parts: slices.Repeat(forEachShard(args, c), tries), Join: join}, wire.Reply{}
}

// A cursor is the shard's own, then a part of the Cluster's digest, and then the shard's index. So it holds on any pod.
const (
	indexBits, digestBits = 10, 10
	indexMask, digestMask = 1<<indexBits - 1, 1<<digestBits - 1
)

// scan starts again if keys may have moved since the last call. SCAN may repeat a key, but must not leave one out.
func scan(args [][]byte, c *Cluster) (Plan, wire.Reply) {
	cursor, err := strconv.ParseUint(string(args[1]), 10, 64)
	if err != nil {
		return Plan{}, wire.Failure("ERR invalid cursor")
	}
	digest, shards := uint64(c.Digest&digestMask), uint64(c.Shards)
	index, own := cursor&indexMask, cursor>>(indexBits+digestBits)
	if cursor>>indexBits&digestMask != digest || index >= shards {
		index, own = 0, 0
	}
	args = slices.Concat(args[:1], [][]byte{strconv.AppendUint(nil, own, 10)}, args[2:])
	join := unlessFailed(func(replies []wire.Reply) wire.Reply {
		page := replies[0]
		if len(page.Items) != 2 {
			return page
		}
		next, _ := strconv.ParseUint(string(page.Items[0].Text), 10, 64)
		switch {
		case next != 0:
			next = next<<(indexBits+digestBits) | digest<<indexBits | index
		case index+1 < shards:
			next = digest<<indexBits | (index + 1)
		}
		page.Items[0] = wire.Word(strconv.FormatUint(next, 10))
		return page
	})
	return Plan{Parts: []Part{{Args: args, Slot: Any, Shard: int(index)}}, Join: join}, wire.Reply{}
}
