package channel

import (
	"context"
	"errors"
	"time"
)

// ErrNotApplied reports a member that heard a message but could not clear its own Redis levels.
var ErrNotApplied = errors.New("a replica on the channel could not clear its Redis level")

// ErrNoEcho reports a message that was published, but did not come back to its sender.
var ErrNoEcho = errors.New("the message did not come back through the subscription")

// delivery is a published message that is still awaited. Channel.mu guards it.
type delivery struct {
	acked   map[string]bool
	failed  bool
	inOrder func()
	echoed  bool
	changed chan struct{}
}

func (d *delivery) notify() {
	select {
	case d.changed <- struct{}{}:
	default:
	}
}

// Publish sends a message and, in acknowledged mode, waits until every other member has applied
// it or lost its membership. If inOrder is not nil, the message is also awaited here, and inOrder
// runs at its place in the channel's order. It never runs after Publish has returned.
func (c *Channel) Publish(ctx context.Context, message Message, inOrder func()) error {
	d := &delivery{acked: map[string]bool{c.id: true}, inOrder: inOrder, echoed: inOrder == nil, changed: make(chan struct{}, 1)}
	if c.Acknowledged {
		message.flags |= wantsAck
	}
	if inOrder != nil {
		message.flags |= senderApplies
	}
	c.mu.Lock()
	c.sequence++
	message.sender, message.sequence = c.id, c.sequence
	c.pending[message.sequence] = d
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.pending, message.sequence)
	}()

	// The caller has changed Redis already, so the message goes out even if it has given up.
	reply, err := c.runScript(context.WithoutCancel(ctx), publishScript, c.Name, message.encode(), MembershipTTL.Milliseconds()).Slice()
	if err != nil {
		return err
	}
	return c.await(ctx, d, c.deadlines(reply))
}

// deadlines returns until when each member must be waited for.
func (c *Channel) deadlines(members []any) map[string]time.Duration {
	now, deadlines := c.Now(), map[string]time.Duration{}
	for i := 0; c.Acknowledged && i+1 < len(members); i += 2 {
		member, _ := members[i].(string)
		left, _ := members[i+1].(int64)
		// A forgotten member is as good as cut off, which only strict mode cannot allow.
		if member != forgotten || c.MaxStaleness == 0 {
			deadlines[member] = now + time.Duration(min(left, MembershipTTL.Milliseconds()))*time.Millisecond
		}
	}
	return deadlines
}

func (c *Channel) await(ctx context.Context, d *delivery, deadlines map[string]time.Duration) error {
	echoDeadline := c.Now() + silenceLimit
	timer := time.NewTimer(silenceLimit)
	defer timer.Stop()
	for {
		var until time.Duration
		c.mu.Lock()
		for member, deadline := range deadlines {
			if !d.acked[member] {
				until = max(until, deadline)
			}
		}
		failed, echoed := d.failed, d.echoed
		c.mu.Unlock()
		if !echoed {
			until = echoDeadline
		}
		left := until - c.Now()
		switch {
		case left <= 0 && failed:
			return ErrNotApplied
		case left <= 0 && !echoed:
			return ErrNoEcho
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

// receiveEcho reports whether one of our own messages is dealt with. A late or repeated one is
// not: the other replicas apply it, so this one must too.
func (c *Channel) receiveEcho(message Message) bool {
	if message.flags&senderApplies == 0 {
		return true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.pending[message.sequence]
	if d == nil || d.echoed {
		return false
	}
	d.inOrder()
	d.echoed = true
	d.notify()
	return true
}

// forget stops every wait for a member that has left.
func (c *Channel) forget(member string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, d := range c.pending {
		d.acked[member] = true
		d.notify()
	}
}
