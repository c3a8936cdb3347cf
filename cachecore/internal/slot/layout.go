package slot

import (
	"maps"
	"math/bits"
	"slices"
)

// Layout says which slots share a master. It names a shard by its anchor, which is one of its slots. So a failover
// changes nothing, and every process that sees the same slots together gives them the same name.
type Layout struct {
	// Anchors are in ascending order.
	Anchors []int
	anchors [Count]uint16
}

// Range is the slots from First to Last.
type Range struct {
	First, Last int
	Master      string
}

// NewLayout returns nil if no slot has a master. A slot that has none counts for the first shard.
func NewLayout(ranges []Range) *Layout {
	// The anchor is the roundest slot, which a resharding seldom changes: those take slots from the end of a range.
	roundness := func(slot int) int { return bits.TrailingZeros16(uint16(slot)) % 16 * Count }
	ranges = slices.DeleteFunc(ranges, func(r Range) bool { return r.First < 0 || r.First > r.Last || r.Last >= Count })
	byMaster := map[string]int{}
	for _, r := range ranges {
		anchor, known := byMaster[r.Master]
		for slot := r.First; slot <= r.Last; slot++ {
			if !known || roundness(slot)-slot > roundness(anchor)-anchor {
				anchor, known = slot, true
			}
		}
		byMaster[r.Master] = anchor
	}
	if len(byMaster) == 0 {
		return nil
	}
	l := &Layout{Anchors: slices.Sorted(maps.Values(byMaster))}
	for _, r := range append([]Range{{Last: Count - 1}}, ranges...) {
		anchor, known := byMaster[r.Master]
		if !known {
			anchor = l.Anchors[0]
		}
		for slot := r.First; slot <= r.Last; slot++ {
			l.anchors[slot] = uint16(anchor)
		}
	}
	return l
}

// AnchorOf returns the anchor of a slot's shard.
func (l *Layout) AnchorOf(slot int) int { return int(l.anchors[slot]) }

// Equal reports whether each slot has the same anchor in both. The other may be nil.
func (l *Layout) Equal(other *Layout) bool { return other != nil && l.anchors == other.anchors }
