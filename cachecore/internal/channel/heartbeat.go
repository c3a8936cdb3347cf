package channel

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

const (
	// A strict replica stops trusting itself a little before its registration ends, in case its clock runs slow.
	strictTrust = RegistrationTTL * 95 / 100

	longestBeatInterval  = 500 * time.Millisecond
	shortestBeatInterval = 25 * time.Millisecond

	// While a heartbeat is overdue, Redis is asked each second whether it still has the subscription.
	// If it says so this often and nothing at all arrives, the connection is taken for dead.
	checkInterval = time.Second
	silentChecks  = 15
)

var (
	errSilent    = fmt.Errorf("no heartbeat came back within %s", silenceLimit)
	errMoved     = errors.New("the channel has moved to another master")
	errForgotten = errors.New("the server no longer has the subscription")
)

type heartbeat struct {
	// payload is unique, since a heartbeat that timed out may still arrive later.
	payload  string
	returned chan struct{}
}

type heartbeatReply struct {
	subscribers, receivers, kin int
	server                      int64
}

// contradicts returns why a subscription is lost, given the reply to its first heartbeat. Others that read the
// master's mark compare it with the last one that they saw, and this with the one that the subscription was made on.
func (r heartbeatReply) contradicts(first heartbeatReply) error {
	switch {
	// The old master forwards heartbeats once it follows the new one, but not what it missed until then.
	case r.server != first.server:
		return errMoved
	case r.receivers == 0 && first.receivers > 0:
		return errForgotten
	default:
		return nil
	}
}

// beat renews the registration and sends a heartbeat through the subscription, in one step. When it
// comes back, every message from before it has been heard, and later writers wait for us.
// The next is sent only then, so that a deaf replica does not stay a subscriber.
func (s *subscription) beat(ctx context.Context, joined func()) error {
	trust := s.MaxStaleness
	if trust == 0 {
		trust = strictTrust
	}
	ticker := time.NewTicker(min(max(trust/4, shortestBeatInterval), longestBeatInterval))
	defer ticker.Stop()
	if err := hear(ctx, s.confirmed, silenceLimit); err != nil {
		return err
	}
	var first *heartbeatReply
	for {
		sent, beat := s.Clock.Now(), &heartbeat{payload: "h" + rand.Text(), returned: make(chan struct{})}
		s.awaited.Store(beat)
		reply, err := s.sendBeat(ctx, beat.payload, s.Receiver != nil, first == nil)
		switch {
		case err == nil:
			if err := s.awaitReturn(ctx, beat, reply, first); err != nil {
				return err
			}
			if s.Kin != nil {
				s.Kin.Heard(reply.subscribers > reply.kin)
			}
			s.tellReceiver(first == nil, sent+trust)
			s.deliveries.heardUpTo(sent)
			s.health.heard(sent, reply, first == nil)
			if first == nil {
				first = &reply
				joined()
			}
		case first == nil || ctx.Err() != nil:
			return err
		default:
			s.fail(err)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
	}
}

func (s *subscription) tellReceiver(isNew bool, trustedUntil clock.Instant) {
	if s.Receiver == nil {
		return
	}
	if isNew {
		s.gap()
	}
	s.Receiver.Heard(trustedUntil)
}

func (s *subscription) sendBeat(ctx context.Context, payload string, renew, isFirst bool) (heartbeatReply, error) {
	subscriber := ""
	if renew {
		subscriber = s.ID
	}
	call := s.call(s.scripts.beat, s.inbox(s.ID), payload, subscriber, RegistrationTTL.Milliseconds())
	if s.Kin != nil {
		call.Args = append(call.Args, s.Kin.Belongs())
	}
	var reply []any
	var err error
	if s.Witness != nil {
		reply, err = s.Witness.Beat(ctx, call, renew, isFirst)
	} else {
		reply, err = s.Shards.RunAtOnce(ctx, shard.Required, call)[0].Slice()
	}
	return heartbeatReply{
		subscribers: int(shard.Part[int64](reply, 0)), server: shard.Part[int64](reply, 1),
		receivers: int(shard.Part[int64](reply, 2)), kin: int(shard.Part[int64](reply, 3)),
	}, err
}

// awaitReturn counts checks and not time, so that a pause of Redis or of this process is no evidence.
func (s *subscription) awaitReturn(
	ctx context.Context, beat *heartbeat, reply heartbeatReply, first *heartbeatReply,
) error {
	if first == nil {
		return hear(ctx, beat.returned, silenceLimit)
	}
	for waited, silent := checkInterval, 0; silent < silentChecks; waited += checkInterval {
		if err := reply.contradicts(*first); err != nil {
			if errors.Is(err, errForgotten) {
				s.drain(ctx)
			}
			return err
		}
		events := s.events.Load()
		if err := hear(ctx, beat.returned, checkInterval); !errors.Is(err, errSilent) {
			return err
		}
		if waited >= silenceLimit {
			s.fail(errSilent)
		}
		if check, err := s.sendBeat(ctx, "", false, false); err != nil {
			s.fail(err)
		} else if s.events.Load() == events {
			reply, silent = check, silent+1
		} else {
			reply, silent = check, 0
		}
	}
	return errSilent
}

// drain waits for what Redis sent before it dropped the subscription. Only that shows whether a burst was the cause.
func (s *subscription) drain(ctx context.Context) {
	for {
		events := s.events.Load()
		if life.Sleep(ctx, longestBeatInterval) != nil || s.events.Load() == events {
			return
		}
	}
}

func hear(ctx context.Context, signal <-chan struct{}, within time.Duration) error {
	timer := time.NewTimer(within)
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

// Status is what the last heartbeat showed.
type Status struct {
	Connected   bool
	Subscribers int
	// Silence is the time since the last heartbeat that came back was sent.
	Silence time.Duration
	// Unbroken is for how long the subscription has missed nothing, or zero.
	Unbroken time.Duration
	// Sent counts the messages and barriers, and Waited sums the time until each was answered.
	Sent   uint64
	Waited time.Duration
	// Err is why the replica is not connected.
	Err error
}

// health is that of the subscription, which can be deaf while the shard's breaker sees every call answered.
type health struct {
	sync.Mutex
	status            Status
	heardAt, joinedAt clock.Instant
	// countsReceivers is set where PUBLISH is known to count this replica's subscription. Behind a
	// proxy, or with subscriptions on a Cluster's replicas, it does not.
	countsReceivers bool
}

// Status returns the replica's state, or zero for a nil Channel.
func (c *Channel) Status() Status {
	if c == nil {
		return Status{}
	}
	c.health.Lock()
	defer c.health.Unlock()
	status := c.health.status
	status.Sent, status.Waited = uint64(c.sent.Load()), time.Duration(c.waited.Load())
	status.Silence = c.Clock.Now() - c.health.heardAt
	if status.Connected {
		status.Unbroken = c.Clock.Now() - c.health.joinedAt
	}
	return status
}

func (h *health) heard(sent clock.Instant, beat heartbeatReply, isNew bool) {
	h.Lock()
	defer h.Unlock()
	if isNew {
		h.joinedAt = sent
	}
	h.status = Status{Connected: true, Subscribers: beat.subscribers}
	h.heardAt, h.countsReceivers = sent, beat.receivers > 0
}

// fail reports only the failure that begins an outage.
func (c *Channel) fail(err error) {
	c.health.Lock()
	first := c.health.status.Err == nil
	c.health.status = Status{Err: err}
	c.health.Unlock()
	if first && c.life.Context().Err() == nil {
		c.OnError(err)
	}
}

func (h *health) audience() (subscribers int, countsReceivers bool) {
	h.Lock()
	defer h.Unlock()
	return h.status.Subscribers, h.countsReceivers
}
