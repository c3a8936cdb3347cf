package shard

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

var errNoLayout = errors.New("no master of the Cluster has named its slots")

// ReadLayout asks one of a Cluster's masters in health, or if that fails the next. known is the last result, or nil.
// The client's own copy would not do: it says nothing of its age, and changes only after a redirect or a failure.
func (s *Set) ReadLayout(ctx context.Context, known *slot.Layout) (*slot.Layout, error) {
	places := []int{0, slot.Count / 2, slot.Count - 1}
	if known != nil {
		places = known.Anchors
	}
	failure := errNoLayout
	for _, i := range rand.Perm(len(places)) {
		ranges, err := s.askForSlots(ctx, slot.TagOf(places[i]))
		if layout := slot.NewLayout(ranges); layout != nil {
			if known != nil && !layout.Equal(known) {
				s.cluster.ReloadState(ctx)
			}
			return layout, nil
		} else if err != nil {
			failure = err
		}
	}
	s.cluster.ReloadState(ctx)
	return nil, failure
}

func (s *Set) askForSlots(ctx context.Context, key string) ([]slot.Range, error) {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout/2)
	defer cancel()
	master, err := s.cluster.MasterForKey(ctx, key)
	if err != nil || s.shardAt(master).breaker.Open() {
		return nil, err
	}
	reply, err := master.ClusterSlots(ctx).Result() //nolint:staticcheck // it has what is needed, and is shorter
	var ranges []slot.Range
	for _, slots := range reply {
		if len(slots.Nodes) > 0 {
			owner := slots.Nodes[0]
			ranges = append(ranges, slot.Range{First: slots.Start, Last: slots.End, Master: owner.ID + owner.Addr})
		}
	}
	return ranges, err
}

func (s *Set) shardAt(master *redis.Client) *shard {
	one, _ := s.byAddress.LoadOrCompute(master.Options().Addr, func() (*shard, bool) { return s.newShard(), false })
	return one
}

// Split returns the indexes of each server's keys.
func (s *Set) Split(ctx context.Context, keys []string) (shares [][]int) {
	calls := make([]Call, len(keys))
	for i := range keys {
		calls[i].Keys = keys[i : i+1]
	}
	for _, indexes := range s.byShard(ctx, Required, calls) {
		shares = append(shares, indexes)
	}
	return shares
}
