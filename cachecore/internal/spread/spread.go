// Package spread gives a channel on a Redis Cluster a branch on each shard, so that none carries all messages and
// none is needed for the keys of another. It owns which branch a message takes, and how far memory may be trusted.
//
// A message about a key goes on the branch of the key's shard. Any other, and one whose branch fails, goes on all
// branches and must reach a majority. So a replica trusts a key while it hears that key's branch, and enough
// branches to have one in common with every majority.
//
// The channel itself, called the trunk here, stays what it was. Messages go there too, and replicas depend on
// hearing it, while they may disagree about the layout, and while there is a stranger: a subscriber of an earlier
// release, with other keys, or with no right to use the branches.
package spread

import (
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

const (
	layoutInterval = 500 * time.Millisecond
	// layoutLasts is how long a writer goes by a reading of the layout, and settling is how long after a change
	// all have therefore noticed it.
	layoutLasts = channel.RegistrationTTL
	settling    = layoutLasts + time.Second
)

// Options configures a Spread.
type Options struct {
	// Options are the trunk's. Its Receiver must take calls from several branches at once.
	channel.Options
	// KeyPrefix comes before each key in Redis.
	KeyPrefix string
	// Trust takes until when all keys are trusted, and unless it is nil, some for longer.
	Trust func(all clock.Instant, some *slot.Trust)
}

// Possible reports whether a channel can have branches. Those who read its bare keys listen on the trunk alone.
func Possible(o *channel.Options) bool {
	return o.Shards.IsCluster() && !o.BareKeys && o.Tracking == nil && !strings.Contains(o.Name, "{")
}

// Spread is one replica's end of a channel and of its branches.
type Spread struct {
	Options
	// Trunk is for what needs one order, or must reach earlier releases.
	Trunk *channel.Channel

	life *life.Span
	keys slot.Prefix
	// kin is the same for all replicas that put a key on the same branch.
	kin       string
	view      atomic.Pointer[view]
	refused   atomic.Bool
	strangers strangers
	standby   standby

	sent, waited atomic.Int64

	// mu guards each change of the view, and what follows.
	mu sync.Mutex
	// trunkTrust is as a branch's.
	trunkTrust clock.Instant
}

// view is what the replica goes by. It is never changed.
type view struct {
	// layout is nil until it has been read.
	layout        *slot.Layout
	readAt, since clock.Instant
	// isNews is set unless the layout is the first that was read.
	settled, isNews bool
	// branches are by anchor. Until the view is settled, they include those of earlier layouts.
	branches map[int]*branch
}

type branch struct {
	*channel.Channel
	// trust is until when the last heartbeat vouches for it.
	trust clock.Instant
}

// New returns a Spread that is not yet joined.
func New(o Options) *Spread {
	digest := fnv.New32a()
	_, _ = digest.Write([]byte(o.KeyPrefix))
	s := &Spread{Options: o, life: life.Begin(), keys: slot.NewPrefix(o.KeyPrefix)}
	s.kin = fmt.Sprintf("%08x", digest.Sum32())
	s.ID = string(rune('a'+digest.Sum32()%26)) + s.ID // see inboxesOfStrangers
	s.view.Store(&view{})
	trunk := s.Options.Options
	trunk.Kin = &channel.Kin{Name: s.kin, Belongs: func() bool { return !s.refused.Load() }, Heard: s.heardTrunk}
	if s.Receiver != nil {
		trunk.Receiver = hearer{s, &s.trunkTrust}
	}
	s.Trunk = channel.New(trunk)
	return s
}

// Join returns when the first attempt to join each part has succeeded or failed. Attempts go on until Close.
func (s *Spread) Join() {
	var joining sync.WaitGroup
	joining.Go(s.Trunk.Join)
	s.followLayout(&joining)
	joining.Wait()
	if s.refused.Load() {
		s.followLayout(&joining)
	}
	s.moveStandby()
	s.life.Go(func() {
		for life.Sleep(s.life.Context(), layoutInterval) == nil {
			s.followLayout(&joining)
			s.moveStandby()
		}
		joining.Wait()
	})
}

// Close leaves the channel and its branches.
func (s *Spread) Close() {
	s.life.End()
	var leaving sync.WaitGroup
	for _, b := range s.view.Load().branches {
		leaving.Go(b.Close)
	}
	s.Trunk.Close()
	leaving.Wait()
}

// followLayout adds to pending the work of joining and leaving branches.
func (s *Spread) followLayout(pending *sync.WaitGroup) {
	asked := s.Clock.Now()
	var layout *slot.Layout
	if !s.refused.Load() {
		var err error
		layout, err = s.Shards.ReadLayout(s.life.Context(), s.view.Load().layout)
		s.noteRefusal(err)
	}
	if layout != nil && len(s.view.Load().anchors()) == 0 && len(layout.Anchors) > 1 && !s.learnRights(layout) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.view.Load()
	next := *last
	switch {
	case s.refused.Load():
		next = view{}
	case layout == nil:
		return
	case layout.Equal(last.layout):
		next.readAt, next.settled = asked, asked-last.since > settling
	default:
		next = view{layout: layout, readAt: asked, since: s.Clock.Now(), isNews: last.layout != nil}
	}
	next.branches = s.branchesOf(&next, last.branches)
	if s.Receiver != nil && last.mayHaveMissedBefore(&next) {
		s.Receiver.Gap()
	}
	s.view.Store(&next)
	s.updateTrust()
	for anchor, b := range next.branches {
		if last.branches[anchor] == nil {
			pending.Go(b.Join)
		}
	}
	for anchor, b := range last.branches {
		if next.branches[anchor] == nil {
			pending.Go(b.Close)
		}
	}
}

func (s *Spread) branchesOf(v *view, open map[int]*branch) map[int]*branch {
	branches := map[int]*branch{}
	if v.layout != nil && !v.settled {
		maps.Copy(branches, open)
	}
	for _, anchor := range v.anchors() {
		if branches[anchor] = open[anchor]; open[anchor] == nil {
			branches[anchor] = s.newBranch(anchor)
		}
	}
	return branches
}

// anchors are those of the branches that messages go on. A Cluster of one shard needs none.
func (v *view) anchors() []int {
	if v.layout == nil || len(v.layout.Anchors) == 1 {
		return nil
	}
	return v.layout.Anchors
}

// mayHaveMissedBefore reports whether a key may have come from a branch that has not been heard, and whose next
// subscription would not clear memory in time.
func (v *view) mayHaveMissedBefore(next *view) bool {
	if next.layout == nil {
		return len(v.branches) > 0
	}
	return next.isNews && next.settled && !v.settled && !v.hearsAll()
}

func (v *view) hearsAll() bool {
	for _, b := range v.branches {
		if !isHeard(b.Channel) {
			return false
		}
	}
	return true
}

// isHeard is false soon after a heartbeat is overdue, and long before the channel gives up on it.
func isHeard(c *channel.Channel) bool {
	status := c.Status()
	return status.Connected && status.Silence < 3*layoutInterval
}

func (s *Spread) branchName(anchor int) string { return s.Name + "#shard" + slot.TagOf(anchor) + s.kin }

func (s *Spread) newBranch(anchor int) *branch {
	b, o := &branch{}, s.Options.Options
	o.Name, o.Sharded = s.branchName(anchor), true
	o.OnError = func(err error) {
		if !s.noteRefusal(err) {
			s.OnError(fmt.Errorf("on the shard of slot %d: %w", anchor, err))
		}
	}
	if s.Receiver != nil {
		o.Receiver = hearer{s, &b.trust}
	}
	b.Channel = channel.New(o)
	return b
}

// routes returns the view, with no branches once they have been refused.
func (s *Spread) routes() *view {
	if s.refused.Load() {
		return &view{}
	}
	return s.view.Load()
}

// Status is connected while the replica can trust the keys of some shard. Its Silence is the longest of any part.
func (s *Spread) Status() channel.Status {
	v, status := s.routes(), s.Trunk.Status()
	status.Sent, status.Waited = uint64(s.sent.Load()), time.Duration(s.waited.Load())
	if len(v.anchors()) == 0 {
		if v.layout == nil && status.Connected && !s.refused.Load() {
			status.Connected, status.Err = false, errNoLayout
		}
		return status
	}
	var failure error
	connected := 0
	for _, anchor := range v.anchors() {
		one := v.branches[anchor].Status()
		status.Silence, status.Subscribers = max(status.Silence, one.Silence), max(status.Subscribers, one.Subscribers)
		if one.Connected {
			connected++
		} else if one.Err != nil {
			failure = one.Err
		}
	}
	if status.Connected || !s.strangers.present.Load() {
		status.Connected, status.Err = connected >= enoughToHear(len(v.anchors())), nil
		if !status.Connected {
			status.Err = failure
		}
	}
	return status
}

var errNoLayout = errors.New("the Cluster has not yet named its slots")
