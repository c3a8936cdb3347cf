package channel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/redis/go-redis/v9"
)

const heartbeat = "h"

var errSilent = fmt.Errorf("no heartbeat came back within %s", silenceLimit)

func (c *Channel) stayJoined(ctx context.Context, tried func()) {
	pause := backoff.ExponentialBackOff{
		InitialInterval: 50 * time.Millisecond, MaxInterval: time.Second, Multiplier: 2, RandomizationFactor: 0.5,
	}
	for {
		err := c.subscribe(ctx, func() { pause.Reset(); tried() })
		previous := c.failure.Swap(&err)
		wasConnected := c.connected.Swap(false)
		if ctx.Err() == nil && (wasConnected || previous == nil) {
			c.OnError(err)
		}
		tried()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause.NextBackOff()):
		}
	}
}

// subscribe serves one unbroken subscription, and returns what ended it. It reads the connection
// itself: go-redis's Channel reconnects unseen, and drops messages behind a slow consumer.
func (c *Channel) subscribe(parent context.Context, joined func()) error {
	ctx, fail := context.WithCancelCause(parent)
	names := []string{c.inbox(c.id)}
	if c.Receive {
		names = append(names, c.Name)
	}
	subscription := c.Client.Subscribe(ctx, names...)
	confirmed, echoes, stopped := make(chan struct{}), make(chan struct{}, 1), make(chan struct{})
	go func() {
		defer close(stopped)
		fail(c.beat(ctx, confirmed, echoes, joined))
		_ = subscription.Close()
	}()
	fail(c.listen(ctx, subscription, len(names), confirmed, echoes))
	<-stopped
	return context.Cause(ctx)
}

func (c *Channel) listen(ctx context.Context, subscription *redis.PubSub, unconfirmed int, confirmed, echoes chan<- struct{}) error {
	for {
		event, err := subscription.Receive(ctx)
		if err != nil {
			return err
		}
		switch event := event.(type) {
		case *redis.Subscription:
			if unconfirmed--; unconfirmed == 0 {
				close(confirmed)
			} else if unconfirmed < 0 {
				return errors.New("the client moved the subscription to another connection")
			}
		case *redis.Message:
			c.dispatch(ctx, event, echoes)
		}
	}
}

func (c *Channel) dispatch(ctx context.Context, event *redis.Message, echoes chan<- struct{}) {
	if event.Channel == c.Name {
		c.receive(ctx, event.Payload)
		return
	}
	if !c.ownHeartbeat(event.Payload) {
		c.receiveAcks(event.Payload)
		return
	}
	select {
	case echoes <- struct{}{}:
	default:
	}
}

// A heartbeat is numbered, since one that timed out may still arrive on a later subscription.
func (c *Channel) nextHeartbeat() string {
	payload := fmt.Sprint(heartbeat, c.beats.Add(1))
	c.awaited.Store(&payload)
	return payload
}

func (c *Channel) ownHeartbeat(payload string) bool {
	awaited := c.awaited.Load()
	return awaited != nil && payload == *awaited && c.awaited.CompareAndSwap(awaited, nil)
}

// beat renews the membership and sends a heartbeat through the subscription, in one step. When it
// comes back, every message from before it has been applied, and later writers wait for us.
// The next is sent only then, so that a deaf replica does not stay a member.
func (c *Channel) beat(ctx context.Context, confirmed, echoes <-chan struct{}, joined func()) error {
	defer c.awaited.Store(nil)
	trust, member := c.MaxStaleness, ""
	if trust == 0 {
		trust = strictTrust
	}
	if c.Receive {
		member = c.id
	}
	ticker := time.NewTicker(min(max(trust/4, shortestBeatInterval), longestBeatInterval))
	defer ticker.Stop()
	if err := hear(ctx, confirmed); err != nil {
		return err
	}
	var server int64
	for first := true; ; first = false {
		sent := c.Now()
		reply, err := c.runScript(ctx, c.beatScript, c.inbox(c.id), c.nextHeartbeat(), member, MembershipTTL.Milliseconds()).Int64Slice()
		if err != nil {
			return err
		}
		// The old master passes heartbeats on once it follows the new one, but not what it missed until then.
		if !first && reply[1] != server {
			return errors.New("the channel has moved to another master")
		}
		server = reply[1]
		if err := hear(ctx, echoes); err != nil {
			return err
		}
		if first && c.Receive {
			c.OnGap()
		}
		c.trustedUntil.Store(int64(sent + trust))
		c.members.Store(reply[0])
		c.heardAt.Store(int64(sent))
		if first {
			c.connected.Store(true)
			joined()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
	}
}

func hear(ctx context.Context, signal <-chan struct{}) error {
	timer := time.NewTimer(silenceLimit)
	defer timer.Stop()
	select {
	case <-signal:
		return nil
	case <-timer.C:
		return errSilent
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Channel) runScript(ctx context.Context, script *redis.Script, args ...any) *redis.Cmd {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	return script.Run(ctx, c.Client, []string{c.membersKey()}, args...)
}

func (c *Channel) receive(ctx context.Context, payload string) {
	message, readable := decode(payload)
	switch {
	case !readable:
		c.OnError(errors.New("a message cannot be read, so memory is cleared"))
		c.OnGap()
	case message.sender == c.id && c.receiveEcho(message):
	case message.Op == leave:
		c.forget(message.sender)
	default:
		err := c.OnMessage(ctx, message)
		if err != nil {
			c.OnError(err)
		}
		if message.flags&wantsAck != 0 {
			select {
			case c.acks <- ack{to: message.sender, sequence: message.sequence, failed: err != nil}:
			case <-ctx.Done():
			}
		}
	}
}
