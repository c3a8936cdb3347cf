package spread

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

func majority(branches int) int { return branches/2 + 1 }

// enoughToHear is how many branches have one in common with every majority.
func enoughToHear(branches int) int { return branches - majority(branches) + 1 }

// BranchOf is the same for keys whose messages go the same way.
func (s *Spread) BranchOf(key string) int {
	if v := s.routes(); len(v.anchors()) > 0 {
		return v.layout.AnchorOf(s.keys.Of(key))
	}
	return 0
}

// Publish is that of a Channel, for an invalidation.
func (s *Spread) Publish(ctx context.Context, m channel.Message) error {
	began, v := s.Clock.Now(), s.routes()
	defer s.count(began)
	if len(v.anchors()) == 0 {
		return s.Trunk.Publish(ctx, m, nil)
	}
	if s.leavesTrunkOut(v) {
		return s.onBranches(ctx, v, m)
	}
	hasStrangers := s.strangers.present.Load()
	var onTrunk error
	var both sync.WaitGroup
	both.Go(func() { onTrunk = s.Trunk.Publish(ctx, m, nil) })
	err := s.onBranches(ctx, v, m)
	both.Wait()
	if isUnconfirmed(onTrunk) && !hasStrangers {
		s.strangers.leftOut.Store(true)
		return err
	}
	if s.refused.Load() {
		return onTrunk
	}
	return worst([]error{onTrunk, err})
}

func (s *Spread) count(began clock.Instant) {
	s.sent.Add(1)
	s.waited.Add(int64(s.Clock.Now() - began))
}

// leavesTrunkOut reports whether the branches are enough for a message, and if so notes that.
func (s *Spread) leavesTrunkOut(v *view) bool {
	if s.strangers.present.Load() || !v.settled || s.Clock.Now()-v.readAt >= layoutLasts {
		return false
	}
	s.strangers.leftOut.Store(true)
	return true
}

// PublishBehind is that of a Channel, for a message about one key. It is confirmed only if Publish would have chosen
// the key's branch alone, both before the change and after it.
func (s *Spread) PublishBehind(ctx context.Context, m channel.Message, change func(*shard.Follower)) error {
	began, branch := s.Clock.Now(), s.soleBranch(m.Names)
	if branch == nil {
		return channel.ErrUnconfirmed
	}
	err := branch.PublishBehind(ctx, m, change)
	if isUnconfirmed(err) || s.soleBranch(m.Names) != branch {
		return channel.ErrUnconfirmed
	}
	s.count(began)
	return err
}

// soleBranch returns nil unless there is one key, and its branch is all that its message needs.
func (s *Spread) soleBranch(keys []string) *channel.Channel {
	v := s.routes()
	if len(keys) != 1 || len(v.anchors()) == 0 || !s.leavesTrunkOut(v) {
		return nil
	}
	if b := v.branches[v.layout.AnchorOf(s.keys.Of(keys[0]))]; isHeard(b.Channel) {
		return b.Channel
	}
	return nil
}

func (s *Spread) onBranches(ctx context.Context, v *view, m channel.Message) error {
	if m.Op != channel.DropKeys {
		return onMajority(ctx, v, m)
	}
	var anchors []int
	keys := map[int][]string{}
	for _, key := range m.Names {
		anchor := v.layout.AnchorOf(s.keys.Of(key))
		if keys[anchor] == nil {
			anchors = append(anchors, anchor)
		}
		keys[anchor] = append(keys[anchor], key)
	}
	return worst(forEach(anchors, func(anchor int) error {
		part := m
		part.Names = keys[anchor]
		// Where this replica has lost a branch the others likely have too, and would serve their memory meanwhile.
		if b := v.branches[anchor]; isHeard(b.Channel) {
			if err := b.Publish(ctx, part, nil); !isUnconfirmed(err) && isHeard(b.Channel) {
				return err
			}
		}
		return onMajority(ctx, v, part)
	}))
}

func onMajority(ctx context.Context, v *view, m channel.Message) error {
	// No answer could arrive on a branch that is not heard, so those come last.
	var heard, others []int
	for _, anchor := range v.anchors() {
		if isHeard(v.branches[anchor].Channel) {
			heard = append(heard, anchor)
		} else {
			others = append(others, anchor)
		}
	}
	var failures []error
	publish := func(anchor int) error { return v.branches[anchor].Publish(ctx, m, nil) }
	for _, anchors := range [][]int{heard, others} {
		failures = append(failures, forEach(anchors, publish)...)
		published := slices.DeleteFunc(slices.Clone(failures), isUnconfirmed)
		if len(published) >= majority(len(v.anchors())) {
			return cmp.Or(published...)
		}
	}
	return worst(failures)
}

// forEach publishes on all at once.
func forEach(anchors []int, publish func(anchor int) error) []error {
	failures := make([]error, len(anchors))
	var others sync.WaitGroup
	for i, anchor := range anchors {
		if i < len(anchors)-1 {
			others.Go(func() { failures[i] = publish(anchor) })
		} else {
			failures[i] = publish(anchor)
		}
	}
	others.Wait()
	return failures
}

func isUnconfirmed(err error) bool { return errors.Is(err, channel.ErrUnconfirmed) }

// worst prefers a failure after which the message must be sent again.
func worst(failures []error) error {
	if i := slices.IndexFunc(failures, isUnconfirmed); i >= 0 {
		return failures[i]
	}
	return cmp.Or(failures...)
}
