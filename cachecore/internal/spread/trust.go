package spread

import (
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// hearer is the Receiver of one branch, or of the trunk.
type hearer struct {
	spread *Spread
	trust  *clock.Instant
}

func (h hearer) Apply(m channel.Message) *backlog.Attempt { return h.spread.Receiver.Apply(m) }

// Gap concerns every key, since a branch also carries messages about tags, and about the keys of one that fails.
func (h hearer) Gap() { h.spread.Receiver.Gap() }

func (h hearer) Heard(trustedUntil clock.Instant) {
	s := h.spread
	s.mu.Lock()
	defer s.mu.Unlock()
	*h.trust = trustedUntil
	all := s.updateTrust()
	if h.trust == &s.trunkTrust { // the Receiver counts in heartbeats of one subscription
		s.Receiver.Heard(all)
	}
}

// updateTrust needs the lock. It returns until when all keys are trusted.
func (s *Spread) updateTrust() clock.Instant {
	if s.Receiver == nil {
		return 0
	}
	all, some := s.trust(s.view.Load())
	s.Trust(all, some)
	return all
}

func (s *Spread) trust(v *view) (all clock.Instant, some *slot.Trust) {
	switch {
	case v.layout == nil && s.refused.Load():
		return s.trunkTrust, nil
	case v.layout == nil:
		return 0, nil
	}
	bound := v.readAt + max(s.MaxStaleness, layoutLasts)
	if !v.settled || len(v.anchors()) == 0 {
		bound = min(bound, s.trunkTrust)
		for _, b := range v.branches {
			bound = min(bound, b.trust)
		}
		return bound, nil
	}
	if s.strangers.present.Load() {
		bound = min(bound, s.trunkTrust)
	}
	var ends []clock.Instant
	for _, b := range v.branches {
		ends = append(ends, b.trust)
	}
	slices.Sort(ends)
	bound = min(bound, ends[len(ends)-enoughToHear(len(ends))])
	some = &slot.Trust{Layout: v.layout, Keys: s.keys, Until: make(map[int]clock.Instant, len(ends))}
	for anchor, b := range v.branches {
		some.Until[anchor] = min(bound, b.trust)
	}
	return min(bound, ends[0]), some
}
