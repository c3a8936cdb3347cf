package spread

import (
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
)

// strangersLinger covers one that is paused. Its registration runs out, but its subscription stays unbroken.
const strangersLinger = 15 * time.Second

// strangers is what is known of the subscribers that hear only the trunk. While that is down, it stays as it was.
type strangers struct {
	present  atomic.Bool
	lastSeen clock.Atomic
	// leftOut is set once a message has not gone on the trunk, until strangers have been told so.
	leftOut atomic.Bool
}

func (s *Spread) heardTrunk(hasStrangers bool) {
	if !hasStrangers {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.Clock.Now()-s.strangers.lastSeen.Load() > strangersLinger {
			s.strangers.present.Store(false)
		}
		return
	}
	s.noteStranger()
	// It may have joined a moment before this replica noticed.
	if s.strangers.leftOut.Swap(false) {
		s.life.TryGo(func() {
			if s.Trunk.ClearStrangers(s.life.Context()) != nil {
				s.strangers.leftOut.Store(true)
			}
		})
	}
}

func (s *Spread) noteStranger() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.strangers.lastSeen.Store(s.Clock.Now())
	s.strangers.present.Store(true)
	s.updateTrust()
}
