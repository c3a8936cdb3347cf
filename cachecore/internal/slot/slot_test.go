package slot

import (
	"slices"
	"testing"
)

func TestAPrefixAndAKeyHaveTheSlotOfBothJoined(t *testing.T) {
	if got := Of("123456789"); got != 0x31C3 { // the check value in the Cluster specification
		t.Fatalf("got slot %d", got)
	}
	for _, prefix := range []string{"", "p:", "p}:", "{app}:"} {
		for _, key := range []string{"k", "{a}k", "{}k{a}", "{k", "a}{b}"} {
			if got, want := NewPrefix(prefix).Of(key), Of(prefix+key); got != want {
				t.Errorf("%s%s: got slot %d, want %d", prefix, key, got, want)
			}
		}
	}
}

func TestAShardKeepsItsAnchorThroughAFailoverAndAResharding(t *testing.T) {
	before := NewLayout([]Range{{0, 5460, "a"}, {5461, 10922, "b"}, {10923, 16383, "c"}})
	if !before.Equal(NewLayout([]Range{{10923, 16383, "c"}, {5461, 10922, "heir"}, {0, 5460, "a"}})) {
		t.Error("a failover changes the layout")
	}
	after := NewLayout([]Range{
		{0, 1364, "d"}, {1365, 5460, "a"}, {5461, 6826, "d"}, {6827, 10922, "b"}, {10923, 16383, "c"},
	})
	want := []int{4096, 6144, 8192, 12288}
	if after.Equal(before) || !slices.Equal(after.Anchors, want) || after.AnchorOf(0) != 6144 {
		t.Errorf("got the anchors %v, want %v", after.Anchors, want)
	}
}
