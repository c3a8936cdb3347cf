package top_test

import (
	"hash/maphash"
	"maps"
	"strconv"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/insights/top"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestACommonNameOutlastsAFloodAndNoCountIsTooHigh(t *testing.T) {
	table, seed := top.New(64, 8), maphash.MakeSeed()
	add := func(name string) { table.Add(maphash.String(seed, name), "", name, 0, false) }
	for i := range 50_000 {
		add(strconv.Itoa(i))
		if i%10 == 0 {
			add("a long name")
		}
	}
	all := maps.Collect(table.All())
	testenv.Equal(t, "places", len(all), 64)
	testenv.Equal(t, "the common name has nearly all its counts", all["a long n…"][0] > 4900, true)
	for name, counts := range all {
		testenv.Equal(t, name+" is not overcounted", counts[0] == 1 || name == "a long n…" && counts[0] <= 5000, true)
	}
}
