package coherence

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
)

// burst is how many names, within two heartbeats, show that a subscription was lost to their number.
const burst = 1000

// receiver applies the other replicas' messages. It changes memory at once, and leaves the external
// levels to a backlog, so that the subscription is always read and heartbeats are never late for it.
type receiver[V any] struct {
	*Replica[V]
	onLease func(channel.Message)
	// backlogs are by how many of the external levels are this replica's to change.
	backlogs  []*backlog.Backlog
	hasCustom bool

	mu sync.Mutex
	// recent counts the names for which a shared level was to be changed, since the last heartbeat and
	// the one before. It is nil before the first.
	recent *[2]int
}

func newReceiver[V any](r *Replica[V], onLease func(channel.Message)) *receiver[V] {
	rc := &receiver[V]{Replica: r, onLease: onLease}
	rc.hasCustom = slices.ContainsFunc(r.Levels.External, func(l *levels.External[V]) bool { return l.Custom != nil })
	for count := range len(r.Levels.External) + 1 {
		drop := func(ctx context.Context, inv backlog.Invalidation) error { return r.Levels.Drop(ctx, inv, count) }
		rc.backlogs = append(rc.backlogs, backlog.New(r.Background, drop, r.Levels.Report))
	}
	return rc
}

func (rc *receiver[V]) Apply(m channel.Message) *backlog.Attempt {
	sameCache := m.Group == rc.Group
	switch {
	case m.Op > channel.Put:
		if sameCache && rc.Levels.DeepestRedis() == nil {
			rc.onLease(m)
		}
		return nil
	case m.Op == channel.Put && sameCache && len(rc.Levels.External) == 0:
		if e := rc.Carried(m); e != nil {
			rc.Levels.Memory.Put(m.Names[0], *e)
			return nil
		}
	}
	inv := m.Invalidation()
	rc.Levels.DropInMemory(inv)
	// The levels that the sender has not changed are ours to clear, and with them all nearer ones.
	ours := rc.Levels.External
	for len(ours) > 0 && isHandled(&m, ours[len(ours)-1]) {
		ours = ours[:len(ours)-1]
	}
	if len(ours) == 0 && !rc.hasCustom {
		return nil
	}
	if len(ours) > 0 && !ours[len(ours)-1].Private {
		rc.count(len(m.Names))
	}
	return rc.backlogs[len(ours)].Add(inv)
}

func isHandled[V any](m *channel.Message, l *levels.External[V]) bool {
	if m.Op == channel.DropTags && l.Redis != nil && l.Redis.HasSpares() {
		return slices.Contains(m.Handled, sparesOf(l.Name))
	}
	return !l.Private && slices.Contains(m.Handled, l.Name)
}

func (rc *receiver[V]) count(names int) {
	rc.mu.Lock()
	defer rc.mu.Unlock()
	if rc.recent != nil {
		rc.recent[0] += names
	}
}

func (rc *receiver[V]) Heard(trustedUntil clock.Instant) {
	rc.Levels.Memory.TrustUntil(trustedUntil)
	rc.mu.Lock()
	defer rc.mu.Unlock()
	if rc.recent == nil {
		rc.recent = new([2]int)
	}
	*rc.recent = [2]int{0, rc.recent[0]}
}

// Gap leaves shared levels alone after an ordinary loss of the subscription: the other replicas have
// heard what this one missed. But Redis drops every subscriber that a burst outruns, and all alike.
func (rc *receiver[V]) Gap() {
	rc.Levels.ForgetPrivate()
	rc.mu.Lock()
	outrun := rc.recent != nil && rc.recent[0]+rc.recent[1] >= burst
	if outrun {
		rc.recent = new([2]int)
	}
	rc.mu.Unlock()
	if outrun {
		rc.Levels.Report(errors.New("the subscription was lost in a burst of invalidations, so every level is cleared"))
		rc.backlogs[len(rc.backlogs)-1].Add(backlog.Invalidation{All: true})
	}
}
