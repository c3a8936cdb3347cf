// Package channel carries invalidations between replicas over Redis pub/sub, and knows how far
// this replica can be trusted to have heard them all. docs/guarantees.md gives the argument.
package channel

import (
	"context"
	"crypto/rand"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

const (
	// RegistrationTTL is how long writers wait for a replica after its last heartbeat.
	RegistrationTTL = 2 * time.Second
	// CommandTimeout is for the Shards of a channel.
	CommandTimeout = 2 * time.Second
	// silenceLimit is how long a message may take to come back through the subscription.
	silenceLimit = 3 * time.Second
)

// Receiver is what a replica does with what it hears.
type Receiver interface {
	// Apply takes another sender's message. Calls come one at a time, in channel order, and must not
	// wait. If part of the work is left for later, it returns the attempt at that.
	Apply(Message) *backlog.Attempt
	// Gap is called when messages may have been missed, before the replica is trusted again.
	Gap()
	// Heard is called at each heartbeat, with how long the replica may now trust itself.
	Heard(trustedUntil clock.Instant)
}

// Witness remembers the messages, to repeat them after a failover. It runs the channel's calls with scripts of its
// own, and returns the replies that they would have got otherwise.
type Witness interface {
	// Beat is told whether the heartbeat renews the registration, and is the first of its subscription.
	Beat(ctx context.Context, call shard.Call, renews, isFirst bool) ([]any, error)
	// Publish is for a message about a change that has been made.
	Publish(ctx context.Context, call shard.Call, m *Message, run Runner) ([]any, AwaitSafety, error)
	Leave(ctx context.Context, call shard.Call) error
	// Heard reports whether a message may be answered. work is what is left to do for it here, if anything.
	Heard(m *Message, work *backlog.Attempt) bool
}

// AwaitSafety follows the answers to a message, and returns once a failover cannot undo the change.
// answered reports whether a subscriber has applied the message, or has left.
type AwaitSafety func(ctx context.Context, answered func(id string) bool) error

// NewID returns a name for one replica's end of a channel.
func NewID() string { return rand.Text()[:16] }

// Options configures a Channel.
type Options struct {
	Clock      *clock.Clock
	Shards     *shard.Set
	ServerMark bool
	Name, ID   string
	// Receiver makes this replica a subscriber, which hears messages and acknowledges them. It may be nil.
	Receiver Receiver
	// Acknowledged makes Publish wait for every subscriber.
	Acknowledged bool
	// BareKeys follows each message about keys with the keys alone.
	BareKeys bool
	// MaxStaleness is how long the replica is trusted after a heartbeat. Zero is strict: only for
	// as long as writers wait for it.
	MaxStaleness time.Duration
	OnError      func(error)
	// Tracking, which may be nil, makes Redis itself name the keys that change. It needs a Receiver.
	Tracking *Tracking
	// Witness, which may be nil, needs Acknowledged.
	Witness Witness
	// Sharded keeps the messages within one shard of a Cluster. PUBLISH would take each to every node.
	Sharded bool
	// Kin may be nil, and goes with neither Tracking nor a Witness.
	Kin *Kin
}

// Channel is one replica's end of a channel.
type Channel struct {
	Options
	life    *life.Span
	scripts scripts

	health     health
	deliveries deliveries
	unread     *semaphore.Weighted
	acks       *batch.Batcher[struct{}, ack, struct{}]

	sent, waited atomic.Int64
}

// New returns a Channel that is not yet joined.
func New(options Options) *Channel {
	if options.Tracking.keyed() {
		options.ID = keyedMark + options.ID
	}
	c := &Channel{
		Options: options, life: life.Begin(), scripts: scriptsOf(&options),
		unread: semaphore.NewWeighted(maxUnread), acks: batch.New[struct{}, ack, struct{}](batch.Options{AtOnce: 1}),
	}
	c.deliveries.pending = map[uint64]*delivery{}
	return c
}

// Join returns when the first attempt to join has succeeded or failed. Attempts go on until Close.
func (c *Channel) Join() {
	tried, stopWaiting := context.WithCancel(context.Background())
	c.life.Go(func() { c.stayJoined(sync.OnceFunc(stopWaiting)) })
	_ = life.Sleep(tried, silenceLimit)
}

// Close leaves the channel, so that no writer waits for this replica.
func (c *Channel) Close() {
	wasConnected := c.Status().Connected
	c.life.End()
	if c.Receiver == nil || !wasConnected {
		return
	}
	farewell := Message{Op: leave, sender: c.ID}
	call := c.call(c.scripts.leave, c.ID, c.Name, farewell.encode())
	var err error
	if c.Witness != nil {
		err = c.Witness.Leave(context.Background(), call)
	} else {
		err = c.Shards.RunAtOnce(context.Background(), shard.Required, call)[0].Err()
	}
	if err != nil {
		c.OnError(err)
	}
}

// In a Cluster, go-redis subscribes on the server that owns the name's slot. With the subscribers
// there too, heartbeats and messages reach the subscription in the order in which they were sent.
func (c *Channel) call(script *shard.Script, args ...any) shard.Call {
	return shard.Call{Script: script, Keys: c.scripts.keys, Args: args}
}

// SubscribersKey is the one key that a channel without witnesses has in Redis.
func SubscribersKey(name string) string { return name + "#members" + slot.Tag(name) }

// The inbox of a replica takes its heartbeats and the acknowledgements for it.
func (c *Channel) inbox(id string) string { return c.Name + "#inbox" + slot.Tag(c.Name) + id }
