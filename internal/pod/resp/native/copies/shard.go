package copies

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/roster"
	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// Common is what a pod has once, however many shards its Redis has.
type Common struct {
	Scripts *Scripts
	Roster  *roster.Roster
	Inboxes *tracking.Inboxes
	// OwnPrefix starts the names of the pods' own keys and pub/sub channels.
	OwnPrefix string
	// CommonKeys are those of Scripts and Roster.
	CommonKeys []string

	moments atomic.Uint64
	stop    context.CancelFunc
	sharing sync.WaitGroup
}

// NewCommon returns a Common, which the caller must Close before the client.
func NewCommon(p *plan.Plan, client redis.Cmdable) *Common {
	scriptsKey, clientsKey := p.Channel.Name+"#scripts", p.Channel.Name+"#clients"
	c := &Common{
		Scripts: newScripts(scriptsKey, client), Roster: roster.New(client, clientsKey, tierOf(p)),
		Inboxes: tracking.NewInboxes(), OwnPrefix: p.Channel.Name, CommonKeys: []string{scriptsKey, clientsKey},
	}
	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	c.sharing.Go(func() { c.Roster.Run(ctx) })
	return c
}

// Now is [upstream.Server.Now] for every shard.
func (c *Common) Now() upstream.Moment { return upstream.Moment(c.moments.Load() + 1) }

func tierOf(p *plan.Plan) string { return p.Namespace + "/" + p.Name }

// Close takes the pod's clients off the list in Redis.
func (c *Common) Close() {
	c.stop()
	c.sharing.Wait()
	c.Roster.Leave()
}

// Shard makes a Keyspace one of a Cluster's. Its channel's name then has a hash tag.
type Shard struct {
	Common *Common
	Kind   upstream.Kind
	Slots  Slots
}

// Slots answers for what Redis does not announce, which is that a slot has moved.
type Slots interface {
	// Confirm returns once memory has no copy from a slot that left the shard more than a moment ago.
	Confirm(ctx context.Context) error
	// Settle follows the shard's own barrier, or its failure, and does the same for the other shards that may have copies.
	Settle(ctx context.Context, change cachecore.Change, failure error) error
	// Predecessors are the keyspaces of the same server on which a pod may still have a lease.
	Predecessors() []*Keyspace
}

// IsShard reports whether the keyspace is one of a Cluster's.
func (k *Keyspace) IsShard() bool { return k.slots != nil }

func (k *Keyspace) publishCommand() string {
	if k.IsShard() {
		return "SPUBLISH"
	}
	return "PUBLISH"
}

func (k *Keyspace) predecessors() []*Keyspace {
	if !k.IsShard() {
		return nil
	}
	return k.slots.Predecessors()
}

// DropEverywhere is the barrier for a write that another shard has run, so that this one's server announces nothing.
func (k *Keyspace) DropEverywhere(ctx context.Context, change cachecore.Change) error {
	if k.Untracked() != "" {
		return nil
	}
	if change.Partial {
		k.Mirror.Forget()
		return k.Mirror.ForgetEverywhere(ctx)
	}
	k.Mirror.Drop(keysOf(change.Names))
	return k.Mirror.Tell(ctx, change)
}
