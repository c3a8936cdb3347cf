package spread

import (
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

func TestWhoHearsEnoughHearsEveryMajority(t *testing.T) {
	for branches := 2; branches <= 16; branches++ {
		if unheard := branches - enoughToHear(branches); unheard != majority(branches)-1 {
			t.Errorf("of %d branches, %d may be unheard, and a majority is %d", branches, unheard, majority(branches))
		}
	}
}

func TestWhichKeysAreTrusted(t *testing.T) {
	type ends [3]time.Duration
	const now, heard, lost = time.Minute, time.Minute + time.Second, time.Second
	layout := slot.NewLayout([]slot.Range{
		{First: 0, Last: 5460, Master: "a"}, {First: 5461, Last: 10922, Master: "b"},
		{First: 10923, Last: 16383, Master: "c"},
	})
	for name, c := range map[string]struct {
		trunk                          time.Duration
		branches                       ends
		strangers, unsettled, outdated bool
		want                           [3]bool
	}{
		"all heard":                  {trunk: heard, branches: ends{heard, heard, heard}, want: [3]bool{true, true, true}},
		"the trunk's shard lost":     {trunk: lost, branches: ends{lost, heard, heard}, want: [3]bool{false, true, true}},
		"the same, with a stranger":  {trunk: lost, branches: ends{lost, heard, heard}, strangers: true},
		"a majority lost":            {trunk: heard, branches: ends{heard, lost, lost}},
		"one lost while slots move":  {trunk: heard, branches: ends{heard, heard, lost}, unsettled: true},
		"a layout that may be wrong": {trunk: heard, branches: ends{heard, heard, heard}, outdated: true},
	} {
		s := &Spread{trunkTrust: c.trunk}
		s.strangers.present.Store(c.strangers)
		v := &view{layout: layout, readAt: now, settled: !c.unsettled, branches: map[int]*branch{}}
		if c.outdated {
			v.readAt = 0
		}
		for i, anchor := range layout.Anchors {
			v.branches[anchor] = &branch{trust: c.branches[i]}
		}
		all, some := s.trust(v)
		var got [3]bool
		for i, anchor := range layout.Anchors {
			got[i] = now < all || some.Covers(slot.TagOf(anchor+1), now)
		}
		if got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
