// Package channel carries invalidations between replicas over Redis pub/sub, and knows how far
// this replica can be trusted to have heard them all. docs/guarantees.md gives the argument.
package channel

import (
	"context"
	"crypto/rand"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/failover"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

const (
	// MembershipTTL is how long writers wait for a replica after its last heartbeat.
	MembershipTTL = 2 * time.Second
	// A strict replica stops trusting itself a little sooner, in case its clock runs slow.
	strictTrust = MembershipTTL * 95 / 100

	longestBeatInterval  = 500 * time.Millisecond
	shortestBeatInterval = 25 * time.Millisecond
	// silenceLimit is how long a message may take to come back through the subscription.
	silenceLimit   = 3 * time.Second
	commandTimeout = 2 * time.Second
)

// Options configures a Channel.
type Options struct {
	Client redis.UniversalClient
	Name   string
	// Receive makes this replica a member, which hears messages and acknowledges them.
	Receive bool
	// Acknowledged makes Publish wait for every member.
	Acknowledged bool
	// MaxStaleness is how long the replica is trusted after a heartbeat. Zero is strict: only for
	// as long as writers wait for it.
	MaxStaleness time.Duration
	// Now reads the owner's monotonic clock.
	Now func() time.Duration
	// OnMessage applies another sender's message. Calls come one at a time, in channel order.
	OnMessage func(context.Context, Message) error
	// OnGap is called when messages may have been missed, before the replica is trusted again.
	OnGap   func()
	OnError func(error)
}

// Channel is one replica's end of a channel.
type Channel struct {
	Options
	id         string
	beatScript *redis.Script

	trustedUntil atomic.Int64
	heardAt      atomic.Int64
	connected    atomic.Bool
	members      atomic.Int64
	failure      atomic.Pointer[error]
	beats        atomic.Uint64
	awaited      atomic.Pointer[string]

	stop    context.CancelFunc
	workers sync.WaitGroup
	acks    chan ack

	mu       sync.Mutex
	sequence uint64
	pending  map[uint64]*delivery
}

// New returns a Channel that is not yet joined.
func New(options Options) *Channel {
	return &Channel{
		Options: options, id: rand.Text()[:16], beatScript: redis.NewScript(failover.Prelude(options.Client) + beatSource),
		acks: make(chan ack, ackBatch), pending: map[uint64]*delivery{},
	}
}

// Join returns when the first attempt to join has succeeded or failed. Attempts go on until Close.
func (c *Channel) Join() {
	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	tried := make(chan struct{})
	c.workers.Go(func() { c.stayJoined(ctx, sync.OnceFunc(func() { close(tried) })) })
	c.workers.Go(func() { c.sendAcks(ctx) })
	timer := time.NewTimer(silenceLimit)
	defer timer.Stop()
	select {
	case <-tried:
	case <-timer.C:
	}
}

// Close leaves the channel, so that no writer waits for this replica.
func (c *Channel) Close() {
	c.trustedUntil.Store(0)
	wasConnected := c.connected.Load()
	c.stop()
	c.workers.Wait()
	if !c.Receive || !wasConnected {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	farewell := Message{Op: leave, sender: c.id}
	if err := leaveScript.Run(ctx, c.Client, []string{c.membersKey()}, c.id, c.Name, farewell.encode()).Err(); err != nil {
		c.OnError(err)
	}
}

// Trusted reports whether the replica has heard every message that it must have heard by now.
func (c *Channel) Trusted(now time.Duration) bool { return int64(now) < c.trustedUntil.Load() }

// Silence is the time since the last heartbeat that came back was sent.
func (c *Channel) Silence() time.Duration { return c.Now() - time.Duration(c.heardAt.Load()) }

// Status returns the members seen at the last heartbeat, and why the replica is not connected.
func (c *Channel) Status() (connected bool, members int, failure error) {
	if c.connected.Load() {
		return true, int(c.members.Load()), nil
	}
	if cause := c.failure.Load(); cause != nil {
		failure = *cause
	}
	return false, 0, failure
}

// In a Cluster, go-redis subscribes on the server that owns the name's slot. With the members
// there too, heartbeats and messages reach the subscription in the order in which they were sent.
func (c *Channel) membersKey() string { return c.Name + "#members" + slot.Tag(c.Name) }

// The inbox of a replica takes its heartbeats and the acknowledgements for it.
func (c *Channel) inbox(id string) string { return c.Name + "#inbox" + slot.Tag(c.Name) + id }
