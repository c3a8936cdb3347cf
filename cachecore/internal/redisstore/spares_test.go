package redisstore

import (
	"strconv"
	"testing"

	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

func TestTheLedgersAreOnThreeShards(t *testing.T) {
	thirds := func(n int) int { return n * 3 / slot.Count }
	grown := func(n int) int { // a fourth shard has taken the first quarter of each
		if n*12/slot.Count%4 == 0 {
			return 3
		}
		return thirds(n)
	}
	for i := range 1000 {
		keys, _ := spareKeys(strconv.Itoa(i) + "#tags")
		for _, shardOf := range []func(int) int{thirds, grown, func(n int) int { return n * 5 / slot.Count }} {
			a, b, c := shardOf(slot.Of(keys[0])), shardOf(slot.Of(keys[1])), shardOf(slot.Of(keys[2]))
			if a == b || b == c || a == c {
				t.Fatalf("%q are on the shards %d, %d and %d", keys, a, b, c)
			}
		}
	}
}

func TestWhenTheLedgersVouchForAnEntry(t *testing.T) {
	ours, earlier := record.Stamp{Epoch: "a", Clock: 5, Spares: "b_5,c_5"}, record.Stamp{Epoch: "a", Clock: 5}
	const down = ""
	for name, c := range map[string]struct {
		stamp  record.Stamp
		epochs [ledgerCount]string
		clocks [ledgerCount]int64
		want   bool
	}{
		"one is down":                         {ours, [...]string{down, "b", "c"}, [...]int64{0, 5, 5}, true},
		"one has failed over":                 {ours, [...]string{"a", "x", "c"}, [...]int64{5, 9, 5}, true},
		"only one is left":                    {ours, [...]string{"a", "x", down}, [...]int64{5, 0, 0}, false},
		"one has seen an invalidation":        {ours, [...]string{"a", "b", "c"}, [...]int64{5, 5, 6}, false},
		"an earlier release's":                {earlier, [...]string{"a", "b", down}, [...]int64{5, 0, 0}, true},
		"the same, without the first":         {earlier, [...]string{down, "b", "c"}, [...]int64{0, 0, 0}, false},
		"the same, once the first missed one": {earlier, [...]string{"a", "b", "c"}, [...]int64{5, 1, 1}, false},
	} {
		var a answers
		for i, epoch := range c.epochs {
			a[i].state, a[i].number = epoch, c.clocks[i]
			if epoch == down {
				a[i].err = errUndecided
			}
		}
		if got := a.vouchFor(&tagCheck{tags: []string{"t"}, stamp: c.stamp}); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
