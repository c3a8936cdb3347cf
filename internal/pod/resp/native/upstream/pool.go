package upstream

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// maxShared links carry the commands that Redis answers at once, each for one round trip.
	maxShared = 128
	// maxPinned links belong to one client each: for WATCH or MULTI, a blocking command, or subscriptions.
	maxPinned = 2048
	// idleLimit comes before a firewall on the way may forget a link.
	idleLimit = time.Minute
)

// ErrTooManyPinned is a link that cannot be kept for one client.
var ErrTooManyPinned = fmt.Errorf("this pod has reached its limit of %d clients that block, subscribe, "+
	"or are in WATCH or MULTI", maxPinned)

type pool struct {
	shared, pinned chan struct{}

	mu sync.Mutex
	// idle is by state, the most recently used last.
	idle      map[State][]*Link
	idleCount int
}

// Borrow returns a link for a round trip, which the caller must Release.
func (s *Server) Borrow(ctx context.Context, state State) (*Link, error) {
	for s.unanswered.Load() == 0 {
		select {
		case s.pool.shared <- struct{}{}:
			return s.lend(ctx, state, s.pool.shared)
		default:
		}
		select {
		case s.pool.shared <- struct{}{}:
			return s.lend(ctx, state, s.pool.shared)
		case <-time.After(readTick):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return nil, Unavailable(errSilent)
}

func (s *Server) lend(ctx context.Context, state State, place chan struct{}) (l *Link, err error) {
	for l = s.pool.takeIdle(state); l != nil && !l.quiet(); l = s.pool.takeIdle(state) {
		l.Break()
	}
	if l == nil {
		// Nothing of the client's has been sent, so a link that is dropped while it opens can be made again.
		if l, err = s.open(ctx, state); isLoss(err) {
			l, err = s.open(ctx, state)
		}
		if err != nil {
			<-place
			return nil, Unavailable(err)
		}
	}
	l.place, l.Patient, l.BeforeSending = place, false, nil
	return l, nil
}

// IsLent reports whether any link is.
func (s *Server) IsLent() bool { return len(s.pool.shared)+len(s.pool.pinned) > 0 }

// Pin lets the borrower keep the link, without holding up the others.
func (l *Link) Pin() error {
	pinned := l.server.pool.pinned
	if l.place == pinned {
		return nil
	}
	select {
	case pinned <- struct{}{}:
		<-l.place
		l.place = pinned
		return nil
	default:
		return ErrTooManyPinned
	}
}

// Pinned reports whether the borrower may keep the link.
func (l *Link) Pinned() bool { return l.place == l.server.pool.pinned }

// Release gives back a link that is broken, or has no reply to come and is in no transaction.
func (l *Link) Release() {
	place := l.place
	if l.Broken() || l.spent || l.In.Buffered() > 0 || l.out.Buffered() > 0 || !l.server.pool.keepIdle(l) {
		l.Break()
	}
	<-place
}

func (p *pool) takeIdle(state State) *Link {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.idle[state]
	if len(idle) == 0 {
		return nil
	}
	p.idle[state], p.idleCount = idle[:len(idle)-1], p.idleCount-1
	return idle[len(idle)-1]
}

func (p *pool) keepIdle(l *Link) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.idleCount == 2*maxShared {
		return false
	}
	l.idleSince, p.idle[l.State], p.idleCount = time.Now(), append(p.idle[l.State], l), p.idleCount+1
	return true
}

func (p *pool) closeIdle(atLeast time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for state, idle := range p.idle {
		old := 0
		for ; old < len(idle) && time.Since(idle[old].idleSince) >= atLeast; old++ {
			idle[old].Break()
		}
		p.idle[state], p.idleCount = slices.Delete(idle, 0, old), p.idleCount-old
	}
}
