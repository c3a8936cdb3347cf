package channel

import (
	"sync"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
)

// deliveries are this replica's messages that are still awaited.
type deliveries struct {
	sync.Mutex
	sequence uint64
	pending  map[uint64]*delivery
}

// delivery is what has come back for one message. The lock of deliveries guards it.
type delivery struct {
	sequence uint64
	// inOrder is run when the message comes back to its sender. It is nil once it has, or must not.
	inOrder func()
	echoed  bool
	// published is when Redis had confirmed the message, or 0. missed is set if it will never come back.
	published clock.Instant
	missed    bool
	answers   map[string]answer
	failed    bool
	changed   chan struct{}
}

// answer is the last word from one subscriber.
type answer struct {
	acked, left bool
	// busyUntil, unless zero, is how long the subscriber is waited for since it said that it is at work.
	busyUntil clock.Instant
}

func (ds *deliveries) open(inOrder func()) *delivery {
	d := &delivery{inOrder: inOrder, answers: map[string]answer{}, changed: make(chan struct{}, 1)}
	ds.Lock()
	defer ds.Unlock()
	ds.sequence++
	d.sequence, ds.pending[ds.sequence] = ds.sequence, d
	return d
}

func (ds *deliveries) close(d *delivery) {
	ds.Lock()
	defer ds.Unlock()
	delete(ds.pending, d.sequence)
}

// abandon sees to it that inOrder does not run any more.
func (ds *deliveries) abandon(d *delivery) {
	ds.Lock()
	defer ds.Unlock()
	d.inOrder = nil
}

func (d *delivery) notify() {
	select {
	case d.changed <- struct{}{}:
	default:
	}
}

// echo reports whether one of our own messages is dealt with. A late or repeated one that its sender
// must apply is not: the other replicas apply it, so this one must too.
func (ds *deliveries) echo(message *Message) bool {
	ds.Lock()
	defer ds.Unlock()
	dealtWith := message.flags&senderApplies == 0
	if d := ds.pending[message.sequence]; d != nil {
		if d.inOrder != nil {
			d.inOrder()
			d.inOrder, dealtWith = nil, true
		}
		d.echoed = true
		d.notify()
	}
	return dealtWith
}

func (ds *deliveries) notePublished(d *delivery, now clock.Instant) {
	ds.Lock()
	defer ds.Unlock()
	d.published = now
}

// heardUpTo takes the time at which a heartbeat was sent that has come back. A message from before it that has
// not come back was published between two subscriptions, so memory has been cleared since.
func (ds *deliveries) heardUpTo(sent clock.Instant) {
	ds.Lock()
	defer ds.Unlock()
	for _, d := range ds.pending {
		if !d.echoed && d.published != 0 && d.published < sent {
			d.inOrder, d.missed = nil, true
			d.notify()
		}
	}
}

// isHeard reports whether a message has come back, or memory has been cleared since it was published.
func (ds *deliveries) isHeard(d *delivery) bool {
	ds.Lock()
	defer ds.Unlock()
	return d.echoed || d.missed
}

// update changes a subscriber's answer to one message.
func (ds *deliveries) update(sequence uint64, subscriber string, change func(*delivery, *answer)) {
	ds.Lock()
	defer ds.Unlock()
	if d := ds.pending[sequence]; d != nil {
		a := d.answers[subscriber]
		change(d, &a)
		d.answers[subscriber] = a
		d.notify()
	}
}

// forget stops every wait for a subscriber that has left.
func (ds *deliveries) forget(subscriber string) {
	ds.Lock()
	defer ds.Unlock()
	for _, d := range ds.pending {
		a := d.answers[subscriber]
		a.left = true
		d.answers[subscriber] = a
		d.notify()
	}
}

// answered reports whether a subscriber has applied the message, or has left.
func (ds *deliveries) answered(d *delivery, subscriber string) bool {
	ds.Lock()
	defer ds.Unlock()
	return d.answers[subscriber].acked || d.answers[subscriber].left
}

// audience is who must answer a message.
type audience struct {
	// subscribers are waited for until their registrations end.
	subscribers map[string]clock.Instant
	// Until youngUntil, there may be subscribers that Redis has forgotten. They have all answered once
	// there are as many answers as receivers, if that is not negative.
	youngUntil clock.Instant
	receivers  int
	// awaitSafety is nil without a Witness.
	awaitSafety AwaitSafety
}

// outstanding returns until when an answer must be waited for, and whether some subscriber has failed
// to apply the message, if no more answers come.
func (d *delivery) outstanding(from *audience) (until clock.Instant, failed bool) {
	if from == nil {
		return 0, false
	}
	answered, failed := 0, d.failed
	if d.echoed {
		answered++
	}
	for _, a := range d.answers {
		if a.acked {
			answered++
		} else if a.busyUntil != 0 {
			failed = true
			if !a.left {
				until = max(until, a.busyUntil)
			}
		}
	}
	for subscriber, end := range from.subscribers {
		if a := d.answers[subscriber]; !a.acked && !a.left {
			until = max(until, end)
		}
	}
	if from.receivers < 0 || answered < from.receivers {
		until = max(until, from.youngUntil)
	}
	return until, failed
}
