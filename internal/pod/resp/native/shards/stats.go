package shards

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

// figures are the counts of the shards that have been closed, so that no counter ever falls.
type figures struct {
	stats cachecore.Stats
	sent  int64
}

func (c *Cluster) startCounting(s *Shard) {
	c.counting.Lock()
	defer c.counting.Unlock()
	c.counted = append(c.counted, s)
}

func (c *Cluster) stopCounting(s *Shard) {
	c.counting.Lock()
	defer c.counting.Unlock()
	c.counted = slices.DeleteFunc(c.counted, func(other *Shard) bool { return other == s })
	c.figures.add(s)
	kept := &c.figures.stats
	kept.Waiters = 0
	for i := range kept.Levels {
		kept.Levels[i].Entries, kept.Levels[i].Bytes = 0, 0
	}
}

func (f *figures) add(shard *Shard) {
	s, sum := copies.Strings{Keyspace: shard.Keyspace}.Stats(), &f.stats
	sum.Hits, sum.Misses, sum.LoadsSaved = sum.Hits+s.Hits, sum.Misses+s.Misses, sum.LoadsSaved+s.LoadsSaved
	sum.LeaseWaits, sum.Refusals, sum.Waiters = sum.LeaseWaits+s.LeaseWaits, sum.Refusals+s.Refusals, sum.Waiters+s.Waiters
	sum.Channel.Sent, sum.Channel.Waited = sum.Channel.Sent+s.Channel.Sent, sum.Channel.Waited+s.Channel.Waited
	for i, before := range sum.Levels {
		l := &s.Levels[i]
		l.Hits, l.Misses, l.Evictions = l.Hits+before.Hits, l.Misses+before.Misses, l.Evictions+before.Evictions
		l.Entries, l.Bytes = l.Entries+before.Entries, l.Bytes+before.Bytes
	}
	sum.Levels, f.sent = s.Levels, f.sent+shard.CommandsSent()
}

func (c *Cluster) sum() figures {
	c.counting.Lock()
	defer c.counting.Unlock()
	sum := c.figures
	for _, s := range c.counted {
		sum.add(s)
	}
	if sum.stats.Levels == nil {
		sum.stats.Levels = make([]cachecore.LevelStats, len(c.options.Plan.Levels))
	}
	return sum
}

// CommandsSent counts those that went to any shard.
func (c *Cluster) CommandsSent() int64 { return c.sum().sent }

var errNew = errors.New("the pod is waiting out any move of a slot from before its start")

// Stats adds up the shards. The channel counts as connected while every shard's is.
func (s Strings) Stats() cachecore.Stats {
	stats, layout := s.sum().stats, s.Layout()
	channel := &stats.Channel
	if len(layout.Shards) == 0 {
		channel.Err = s.survey.lastFailure()
	}
	if slices.ContainsFunc(layout.unsettled(), func(m move) bool { return m.from == nil }) {
		channel.Err = errNew
	}
	channel.Connected = channel.Err == nil
	for _, shard := range layout.Shards {
		if shard.home != topology.NoHome {
			own := copies.Strings{Keyspace: shard.Keyspace}.Stats().Channel
			channel.Connected, channel.Err = channel.Connected && own.Connected, cmp.Or(own.Err, channel.Err)
			channel.Members = min(cmp.Or(channel.Members, own.Members), own.Members)
			channel.Silence = max(channel.Silence, own.Silence)
		}
	}
	return stats
}

// Lacks returns what the tier works without on any shard.
func (c *Cluster) Lacks() (all []upstream.Lack) {
	for _, s := range c.Layout().Shards {
		for _, lack := range s.Lacks() {
			if !slices.Contains(all, lack) {
				all = append(all, lack)
			}
		}
	}
	return all
}

// DescribeFamilies has each family once for each way in which some shard judges it.
func (c *Cluster) DescribeFamilies() []families.Description {
	all := map[families.Description]bool{}
	for _, s := range c.Layout().Shards {
		for _, family := range s.DescribeFamilies() {
			all[family] = true
		}
	}
	return slices.Collect(maps.Keys(all))
}
