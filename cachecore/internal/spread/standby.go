package spread

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

const (
	// busDelay is how long a message may take from one node of the Cluster to the others.
	busDelay     = time.Second
	maxOverheard = 4 << 20
	// overheardOverhead is what a message takes beside its payload.
	overheardOverhead = 32
)

// standby listens to the trunk from another shard, since a Cluster takes a PUBLISH to every node. So the messages
// of those who only send, such as bare keys, still arrive while the trunk's shard is down. It also hears the first
// heartbeat of a stranger, well before the next of our own would show it.
type standby struct {
	mayUsePatterns atomic.Bool
	// These belong to the goroutine that follows the layout. listening is nil or has ended where there is no standby.
	anchor    int
	listening context.Context
	stop      func()

	mu sync.Mutex
	// overheard may not have come through the trunk. lostAt is when there were last too many, or zero.
	overheard []overheard
	bytes     int
	lostAt    clock.Instant
}

type overheard struct {
	payload string
	at      clock.Instant
}

// moveStandby keeps it on a shard in health, for as long as the replica might do without the trunk.
func (s *Spread) moveStandby() {
	v, b := s.routes(), &s.standby
	suits := func(anchor int) bool {
		hasTrunk := anchor == v.layout.AnchorOf(slot.Of(s.Name))
		return !s.strangers.present.Load() && !hasTrunk && isHeard(v.branches[anchor].Channel)
	}
	s.applyOverheard()
	if b.listening != nil && b.listening.Err() == nil {
		if slices.Contains(v.anchors(), b.anchor) && suits(b.anchor) {
			return
		}
		b.stop()
	}
	if i := slices.IndexFunc(v.anchors(), suits); i >= 0 {
		ctx, stop := s.life.Within(context.Background())
		anchor := v.anchors()[i]
		b.anchor, b.listening, b.stop = anchor, ctx, stop
		s.life.TryGo(func() {
			defer stop()
			s.listen(ctx, anchor)
		})
	}
}

// inboxesOfStrangers goes by the first letter of an ID, which one stranger in 26 of this release shares with us.
func (s *Spread) inboxesOfStrangers() string { return s.Trunk.InboxPattern("[^" + s.ID[:1] + "]*") }

func (s *Spread) listen(ctx context.Context, anchor int) {
	names := []string{s.branchName(anchor)} // which chooses the server
	if s.Receiver != nil {
		names = append(names, s.Name)
	}
	connection := s.Shards.Client.Subscribe(ctx, names...)
	defer func() { _ = connection.Close() }()
	defer context.AfterFunc(ctx, func() { _ = connection.Close() })()
	var err error
	if s.standby.mayUsePatterns.Load() {
		err = connection.PSubscribe(ctx, s.inboxesOfStrangers())
	}
	for err == nil || redisnode.IsReply(err) { // a service may withhold patterns
		var event any
		event, err = connection.Receive(ctx)
		switch event := event.(type) {
		case *redis.Subscription:
			if event.Channel == s.Name && !isHeard(s.Trunk) {
				s.Receiver.Gap()
			}
		case *redis.Message:
			if event.Pattern != "" {
				s.noteStranger()
				return
			}
			if event.Channel == s.Name {
				s.standby.keep(event.Payload, s.Clock.Now())
				s.applyOverheard()
			}
		}
	}
}

func (b *standby) keep(payload string, now clock.Instant) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.overheard, b.bytes = append(b.overheard, overheard{payload, now}), b.bytes+overheardOverhead+len(payload)
	if b.bytes > maxOverheard {
		b.overheard, b.bytes, b.lostAt = nil, 0, now
	}
}

// applyOverheard forgets what the trunk has brought too, and applies the rest once the trunk is overdue.
// To apply each message twice would remove what was loaded after the first time.
func (s *Spread) applyOverheard() {
	b := &s.standby
	b.mu.Lock()
	defer b.mu.Unlock()
	covered := s.Clock.Now() - s.Trunk.Status().Silence - busDelay
	for len(b.overheard) > 0 && b.overheard[0].at < covered {
		b.bytes -= overheardOverhead + len(b.overheard[0].payload)
		b.overheard = b.overheard[1:]
	}
	if isHeard(s.Trunk) {
		return
	}
	if b.lostAt != 0 && b.lostAt >= covered {
		s.Receiver.Gap()
	}
	for _, m := range b.overheard {
		s.Trunk.ApplyOverheard(m.payload)
	}
	b.overheard, b.bytes, b.lostAt = nil, 0, 0
}
