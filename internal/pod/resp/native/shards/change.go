package shards

import (
	"context"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
)

// observe returns once the layout agrees with a view, and memory has nothing that the view puts in doubt.
func (c *Cluster) observe(view *topology.View, asked time.Time) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	if c.closed || !c.claims.Observe(view, asked) {
		return nil
	}
	earlier, masters := c.Layout(), c.claims.Masters()
	all, err := c.shardsOf(masters, earlier)
	if err != nil {
		return err
	}
	next := newLayout(all, masters)
	// A master that the others have voted out may serve some pods for a moment more.
	isUntellable := func(s *Shard) bool {
		i := slices.Index(next.Shards, s)
		return i >= 0 && masters[i].Address != s.Address() && c.options.Plan.Channel.MaxStaleness == 0
	}
	next.noteMoves(earlier, isUntellable)
	for i, s := range next.Shards {
		s.follow(masters[i].Address)
		s.Mirror.ShareMemory(len(next.Shards))
	}
	c.layout.Store(next)
	for i, s := range earlier.Shards {
		now := slices.Index(next.Shards, s)
		if now < 0 {
			s.retiredAt, c.retired = time.Now(), append(c.retired, s)
			s.Mirror.Forget()
		} else {
			s.forgetLostSlots(earlier.masters[i], masters[now])
		}
	}
	return nil
}

func (s *Shard) forgetLostSlots(before, now *topology.Master) {
	// A new epoch with no new slot may be one that has left and come back.
	if before.ID != now.ID || before.Epoch != now.Epoch && now.Slots.Without(&before.Slots).Empty() {
		s.Mirror.Forget()
		return
	}
	lost := before.Slots.Without(&now.Slots)
	for slot := range now.Leaving {
		if before.Leaving[slot] == "" {
			lost.Add(slot)
		}
	}
	if !lost.Empty() { // the name of a reply does not show its slot
		s.Mirror.ForgetWhere(func(name string) bool {
			return strings.HasPrefix(name, item.ReplyPrefix) || lost.Has(SlotOfName(name))
		})
	}
}

// shardsOf keeps a shard through a failover. It opens another where the home has changed, or has gone to another
// master, so that the commands which are under way can end on the connections that they have.
// Only invalid options are an error, and then no shard ever opens.
func (c *Cluster) shardsOf(masters []*topology.Master, earlier *Layout) ([]*Shard, error) {
	all := make([]*Shard, len(masters))
	var opening errgroup.Group
	for i, m := range masters {
		home := m.Home()
		for j, s := range earlier.Shards {
			before := earlier.masters[j]
			if s.home == home && (before.ID == m.ID || home != topology.NoHome && before.Slots == m.Slots) {
				all[i] = s
			}
		}
		if all[i] == nil {
			opening.Go(func() (err error) {
				all[i], err = c.openShard(m.Address, home)
				return err
			})
		}
	}
	return all, opening.Wait()
}

// closeRetired keeps a shard's channel until its slots have settled. It keeps its connections for as long as a client
// blocks or subscribes on one, unless that server is a master no more.
func (c *Cluster) closeRetired(ctx context.Context) {
	c.changing.Lock()
	due := slices.DeleteFunc(slices.Clone(c.retired), func(s *Shard) bool { return time.Since(s.retiredAt) < settling })
	c.changing.Unlock()
	for _, s := range due {
		all := c.Layout().Shards
		if s.leave() && !slices.ContainsFunc(all, func(other *Shard) bool { return other.ChannelName == s.ChannelName }) {
			c.options.Shared.Del(ctx, s.OwnKeys...) // they expire otherwise
		}
		if s.Redis.IsLent() && slices.ContainsFunc(all, func(other *Shard) bool { return other.Address() == s.Address() }) {
			continue
		}
		s.close()
		c.changing.Lock()
		c.retired = slices.DeleteFunc(c.retired, func(other *Shard) bool { return other == s })
		c.changing.Unlock()
		c.stopCounting(s)
	}
}
