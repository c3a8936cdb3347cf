package channel

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/life"
)

// subscription is one unbroken connection. While it lasts, no message has been missed, however
// long Redis has been silent. So it is given up only on evidence that Redis no longer has it.
type subscription struct {
	*Channel
	confirmed chan struct{}
	// awaited is the heartbeat that is on its way, and events counts all that has arrived.
	awaited atomic.Pointer[heartbeat]
	events  atomic.Uint64
	// bareCopies are the keys of the last message that are still to come by themselves.
	bareCopies []string
	// unawaited is the work for messages that want no answer, such as bare keys. Later answers wait for
	// it, so that an acknowledged write covers all that was published before it.
	unawaited []*backlog.Attempt
	// held are the messages that wait for Redis's next list of changed keys.
	held []*redis.Message
}

func (c *Channel) stayJoined(tried func()) {
	pause := backoff.ExponentialBackOff{
		InitialInterval: 50 * time.Millisecond, MaxInterval: time.Second, Multiplier: 2, RandomizationFactor: 0.5,
	}
	for {
		s := &subscription{Channel: c, confirmed: make(chan struct{})}
		c.fail(s.serve(func() { pause.Reset(); tried() }))
		tried()
		if life.Sleep(c.life.Context(), pause.NextBackOff()) != nil {
			return
		}
	}
}

// serve returns what ended the subscription. It reads the connection itself: go-redis's Channel
// reconnects unseen, and drops messages behind a slow consumer.
func (s *subscription) serve(joined func()) error {
	ctx, end := context.WithCancelCause(s.life.Context())
	names := []string{s.inbox(s.ID)}
	if s.Receiver != nil {
		names = append(names, s.Name)
	}
	client := s.Shards.Client
	if s.Tracking != nil {
		client = s.Tracking.Client
	}
	route, stopRouting := s.route, func() {}
	if s.Tracking.keyed() {
		route, stopRouting = s.queueForKeyTracker(ctx)
	} else if s.Tracking != nil {
		route, names = s.routeTracked, append(names, trackingChannel)
	}
	subscribe := client.Subscribe
	if s.sharded() {
		subscribe = client.SSubscribe
	}
	connection, stopped := subscribe(ctx, names...), make(chan struct{})
	go func() {
		defer close(stopped)
		end(s.beat(ctx, joined))
		_ = connection.Close()
	}()
	end(s.listen(ctx, connection, len(names), route))
	stopRouting()
	<-stopped
	return context.Cause(ctx)
}

func (s *subscription) listen(
	ctx context.Context, connection *redis.PubSub, unconfirmed int, route func(*redis.Message),
) error {
	for {
		event, err := connection.Receive(ctx)
		if s.Tracking != nil && isFlush(err) {
			s.gap()
		} else if err != nil {
			return err
		}
		s.events.Add(1)
		switch event := event.(type) {
		case *redis.Subscription:
			// A barrier may come ahead of the first heartbeat, and its answer vouches for the changes that were missed.
			if s.Tracking != nil {
				s.gap()
			}
			unconfirmed--
			if unconfirmed == 0 {
				close(s.confirmed)
			} else if unconfirmed < 0 {
				return errors.New("the client moved the subscription to another connection")
			}
		case *redis.Message:
			route(event)
		}
	}
}

func (s *subscription) route(m *redis.Message) {
	if m.Channel == s.Name || strings.HasPrefix(m.Payload, magic) {
		s.receive(m.Payload)
	} else if beat := s.awaited.Load(); beat == nil || m.Payload != beat.payload {
		s.receiveNote(m.Payload)
	} else if s.awaited.CompareAndSwap(beat, nil) {
		close(beat.returned)
	}
}

func (c *Channel) gap() {
	c.Receiver.Gap()
	if c.Tracking != nil {
		c.Tracking.AllChanged()
	}
}

func (s *subscription) receive(payload string) {
	if len(s.bareCopies) > 0 && s.bareCopies[0] == payload {
		s.bareCopies = s.bareCopies[1:]
		return
	}
	message, readable := decode(payload)
	s.bareCopies = nil
	if message.flags&bareKeysFollow != 0 {
		s.bareCopies = message.Names
	}
	if readable && message.flags&tellsOfWrite != 0 && s.Tracking.keyed() {
		s.Tracking.Keys.Heard(message.Names, message.flags&namesAll == 0)
	}
	switch {
	case payload == clearOfStrangers:
		if !s.Kin.belongs() {
			s.gap()
		}
	case !readable:
		s.OnError(errors.New("a message cannot be read, so memory is cleared"))
		s.gap()
	case message.sender == s.ID && s.deliveries.echo(&message):
	case message.Op == leave:
		s.deliveries.forget(message.sender)
	default:
		s.apply(&message)
	}
}

// apply answers even a message from another database, whose writer counts this replica among its receivers.
func (s *subscription) apply(m *Message) {
	var attempt *backlog.Attempt
	if m.concerns(s.Shards.DB) {
		attempt = s.Receiver.Apply(*m)
		if s.Witness != nil && !s.Witness.Heard(m, attempt) {
			return
		}
	}
	s.unawaited = slices.DeleteFunc(s.unawaited, (*backlog.Attempt).Ended)
	switch {
	case m.flags&wantsAck == 0:
		if attempt != nil && !slices.Contains(s.unawaited, attempt) {
			s.unawaited = append(s.unawaited, attempt)
		}
	case attempt == nil && len(s.unawaited) == 0:
		s.answer(m, appliedMarker, false)
	default:
		answered, earlier := &Message{sender: m.sender, sequence: m.sequence}, slices.Clone(s.unawaited)
		s.life.TryGo(func() { s.answerAfter(answered, earlier, attempt) })
	}
}
