package native

import (
	"slices"

	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// noLeases is for the branches. Implicit leases are the router's, since one command may miss on several shards.
var noLeases = lease.NewImplicit(plan.Herd{})

// branches are one client's, and keep what it has seen on one shard from being ahead of another's memory.
type branches struct {
	client   *port.Client
	pushes   *pushes
	tracking *tracking.Client

	byShard map[*shards.Shard]*branch
	// layout is the one that the branches follow, and tracks is set if they may be tracking.
	layout *shards.Layout
	tracks bool
	// seen is when the newest reply was made that the client has had. seenOn, unless nil, has had all those replies.
	seen   upstream.Moment
	seenOn *branch
}

func (bs *branches) of(shard *shards.Shard) *branch {
	if bs.byShard[shard] == nil {
		bs.byShard[shard] = bs.open(shard)
	}
	return bs.byShard[shard]
}

func (bs *branches) open(shard *shards.Shard) *branch {
	c := bs.client
	own := &port.Client{Port: c.Port, Conn: c.Conn, ID: c.ID, Sending: c.Budget.Sending()}
	return &branch{shard: shard, direct: newDirect(
		connection{own, shard.Keyspace, noLeases.Holder(own), bs.tracking.Branch(shard.Tracking)}, bs.pushes)}
}

// prepare comes before a branch serves anything.
func (bs *branches) prepare(b *branch) {
	b.Protocol, b.Access = bs.client.Protocol, bs.client.Access
	if bs.seenOn != b {
		b.replies.learnt = max(b.replies.learnt, bs.seen)
	}
}

// noteSeen follows the replies of a branch, which may have come at the same time as those of others.
func (bs *branches) noteSeen(b *branch, alone bool) {
	if b.replies.seen > bs.seen {
		bs.seen, bs.seenOn = b.replies.seen, b
	} else if b.replies.seen > 0 && bs.seenOn != b {
		bs.seenOn = nil
	}
	if !alone {
		bs.seenOn = nil
	}
	b.replies.seen = 0
}

// follow closes the branches of shards that have gone, and has every shard track as the client does.
// No branch may be running.
func (bs *branches) follow(layout *shards.Layout) {
	if earlier := bs.layout; layout != earlier {
		bs.layout = layout
		if earlier != nil && !slices.Equal(earlier.Shards, layout.Shards) {
			defer bs.tracking.DropAll() // a new shard has not been tracking
		}
		for shard, b := range bs.byShard {
			if !layout.Has(shard) && !b.tx.open() {
				b.stop()
				delete(bs.byShard, shard)
			}
		}
	}
	if !bs.tracks && !bs.tracking.On() {
		return
	}
	bs.tracks = bs.tracking.On()
	for _, shard := range layout.Shards {
		bs.of(shard).tracking.Follow(bs.client.Ctx, bs.tracking)
	}
}

func (b *branch) stop() {
	b.end()
	b.tracking.Stop()
	b.close()
	b.Sending.Release()
}

func (bs *branches) close() {
	for _, b := range bs.byShard {
		b.stop()
	}
	clear(bs.byShard)
}
