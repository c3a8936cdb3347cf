package channel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

var (
	// ErrUnconfirmed wraps the failure of a message that may not have been published.
	ErrUnconfirmed = errors.New("the message was not confirmed")

	errNotApplied = errors.New("a replica on the channel could not clear its levels")
	errNotBehind  = errors.New("the message may have come before its change")
	errNoEcho     = errors.New("the message did not come back through the subscription")
	errNoRoom     = fmt.Errorf("the other replicas did not catch up within %s", longestWaitForRoom)
)

// Redis drops a subscriber that falls 8 MiB behind for long, and what it holds for subscribers
// makes it evict. So the subscribers share an allowance for messages that some have not yet read.
const (
	maxUnread          = 4 << 20
	longestWaitForRoom = 30 * time.Second
	// A message of this size counts against it until it is acknowledged, even if its writer does not wait.
	largeMessage = 16 << 10
	// MaxSize is how many bytes of names, or of a value, one message should carry.
	MaxSize = 256 << 10
)

// Publish sends a message and, in acknowledged mode, waits until every other subscriber has applied
// it or lost its registration. If inOrder is not nil, the message is also awaited here, and inOrder
// runs at its place in the channel's order, unless a gap covers that place. It never runs after Publish has returned.
func (c *Channel) Publish(ctx context.Context, message Message, inOrder func()) error {
	return c.publish(ctx, message, inOrder, c.RunAtOnce)
}

// Runner makes a call on the channel's server.
type Runner func(context.Context, shard.Call) *redis.Cmd

// RunAtOnce is the usual Runner. A message follows a call that has had its turn, and memories are stale until
// it arrives.
func (o *Options) RunAtOnce(ctx context.Context, call shard.Call) *redis.Cmd {
	return o.Shards.RunAtOnce(ctx, shard.Required, call)[0]
}

// PublishBehind is Publish for a message about a change that is still to be made. change must send the follower
// behind it. After ErrUnconfirmed, it may not have been called, and the message must be published again.
func (c *Channel) PublishBehind(ctx context.Context, message Message, change func(*shard.Follower)) error {
	return c.publish(ctx, message, nil, func(_ context.Context, call shard.Call) *redis.Cmd {
		follower := &shard.Follower{Call: call}
		change(follower)
		if follower.Reply == nil {
			return redis.NewCmdResult(nil, errNotBehind)
		}
		return follower.Reply
	})
}

func (c *Channel) publish(ctx context.Context, message Message, inOrder func(), run Runner) (err error) {
	defer func(began clock.Instant) {
		if !errors.Is(err, errNotBehind) {
			c.count(began)
		}
	}(c.Clock.Now())
	// A message that is the write itself must not arrive late. Any other tells of a change that has
	// been made, so it goes out even if the caller has given up.
	mode, sending := shard.Required, context.WithoutCancel(ctx)
	if inOrder != nil || message.Op >= Put {
		mode, sending = shard.Ordered, ctx
	}
	size := message.Size()
	weight, err := c.awaitRoom(sending, size)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	}
	d := c.deliveries.open(inOrder)
	end := func() {
		c.deliveries.close(d)
		c.unread.Release(weight)
	}
	c.address(&message, d.sequence, c.Acknowledged || size >= largeMessage, inOrder != nil)
	var handedOn bool
	defer func() { // also after a panic in a change, which may run the user's code
		if !handedOn {
			end()
		}
	}()
	subscribers, err := c.send(sending, mode, &message, run)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	}
	if inOrder != nil {
		c.deliveries.notePublished(d, c.Clock.Now())
	}
	var awaited *audience
	if c.Acknowledged {
		awaited = &subscribers
	}
	if err = c.await(ctx, d, awaited, inOrder != nil); err == nil && subscribers.awaitSafety != nil {
		err = subscribers.awaitSafety(ctx, func(id string) bool { return c.deliveries.answered(d, id) })
	}
	if size >= largeMessage && (!c.Acknowledged || ctx.Err() != nil) {
		c.deliveries.abandon(d)
		handedOn = true
		c.life.Go(func() {
			defer end()
			_ = c.await(c.life.Context(), d, &subscribers, false)
		})
	}
	return err
}

// count notes a message that has been waited for since began.
func (c *Channel) count(began clock.Instant) {
	c.sent.Add(1)
	c.waited.Add(int64(c.Clock.Now() - began))
}

// Size is about the bytes that the message is sent in.
func (m *Message) Size() int {
	const envelope = 128
	size := envelope + len(m.Record)
	for _, name := range m.Names {
		size += len(name) + 1
	}
	return size
}

func (c *Channel) awaitRoom(ctx context.Context, size int) (weight int64, err error) {
	subscribers, _ := c.health.audience()
	if weight = min(int64(size)*int64(max(subscribers, 1)), maxUnread); c.unread.TryAcquire(weight) {
		return weight, nil
	}
	ctx, cancel := c.life.WithTimeout(ctx, longestWaitForRoom, errNoRoom)
	defer cancel()
	if c.unread.Acquire(ctx, weight) != nil {
		return 0, context.Cause(ctx)
	}
	return weight, nil
}

func (c *Channel) address(m *Message, sequence uint64, wantAck, applyHere bool) {
	m.sender, m.sequence, m.flags = c.ID, sequence, uint64(c.Shards.DB+1)<<databaseShift
	if wantAck {
		m.flags |= wantsAck
	}
	if applyHere {
		m.flags |= senderApplies
	}
	if c.BareKeys && (m.Op == DropKeys || m.Op == Put || m.Op == Fill) {
		m.flags |= bareKeysFollow
	}
}

func (c *Channel) send(ctx context.Context, mode shard.Mode, m *Message, run Runner) (a audience, err error) {
	var bare []string
	if m.flags&bareKeysFollow != 0 {
		bare = m.Names
	}
	payload := m.encode()
	call := c.call(c.scripts.publish, c.Name, payload, RegistrationTTL.Milliseconds(), len(bare))
	for _, key := range bare {
		call.Args = append(call.Args, key)
	}
	call.Size = len(payload)
	var reply []any
	var awaitSafety AwaitSafety
	switch {
	case mode == shard.Ordered:
		ctx, cancel := shard.UntilDeadline(ctx)
		defer cancel()
		call.Script = c.scripts.ordered
		reply, err = c.Shards.Run(ctx, mode, call)[0].Slice()
	case c.Witness != nil:
		reply, awaitSafety, err = c.Witness.Publish(ctx, call, m, run)
	default:
		reply, err = run(ctx, call).Slice()
	}
	a = c.audienceOf(reply)
	a.awaitSafety = awaitSafety
	return a, err
}

func (c *Channel) audienceOf(reply []any) audience {
	now, a := c.Clock.Now(), audience{subscribers: map[string]time.Duration{}, receivers: -1}
	for i := 0; i+1 < len(reply); i += 2 {
		left, _ := reply[i+1].(int64)
		end := now + time.Duration(min(left, RegistrationTTL.Milliseconds()))*time.Millisecond
		switch name := reply[i].(type) {
		case int64:
			// A forgotten subscriber with no subscription is cut off, which only strict mode cannot allow.
			if _, counted := c.health.audience(); counted && c.MaxStaleness > 0 {
				a.receivers = int(name)
			}
			a.youngUntil = end
		case string:
			if name != c.ID {
				a.subscribers[name] = end
			}
		}
	}
	return a
}

// await returns once the audience, if there is one, has answered.
func (c *Channel) await(ctx context.Context, d *delivery, from *audience, needsEcho bool) error {
	echoDeadline := c.Clock.Now() + silenceLimit
	timer := time.NewTimer(silenceLimit)
	defer timer.Stop()
	for {
		c.deliveries.Lock()
		until, failed := d.outstanding(from)
		lacksEcho := needsEcho && !d.echoed && !d.missed
		c.deliveries.Unlock()
		if lacksEcho {
			until = max(until, echoDeadline)
		}
		left := until - c.Clock.Now()
		switch {
		case left <= 0 && failed:
			return errNotApplied
		case left <= 0 && lacksEcho:
			return errNoEcho
		case left <= 0:
			return nil
		}
		timer.Reset(left)
		select {
		case <-d.changed:
		case <-timer.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
