package rediscluster

import (
	"math/big"
	"math/bits"
)

// SlotCount is how many slots every Cluster has.
const SlotCount = 16384

// Slots is a set that never changes. The zero value is empty.
type Slots struct{ bits big.Int }

// SlotRange includes both ends.
func SlotRange(first, last int) (s Slots) {
	one := big.NewInt(1)
	s.bits.Lsh(one, uint(last-first+1))
	s.bits.Sub(&s.bits, one)
	s.bits.Lsh(&s.bits, uint(first))
	return s
}

// AllSlots has every one.
func AllSlots() Slots { return SlotRange(0, SlotCount-1) }

// Share is how many slots a shard has, once they are divided evenly among so many.
func Share(shard, shards int) int {
	if shard >= shards {
		return 0
	}
	return SlotCount*(shard+1)/shards - SlotCount*shard/shards
}

// With returns the union.
func (s Slots) With(other Slots) (union Slots) {
	union.bits.Or(&s.bits, &other.bits)
	return union
}

// Without returns the difference.
func (s Slots) Without(other Slots) (rest Slots) {
	rest.bits.AndNot(&s.bits, &other.bits)
	return rest
}

// IsEmpty is true of a set with no slot.
func (s Slots) IsEmpty() bool { return s.bits.Sign() == 0 }

// Equal reports whether both have the same slots.
func (s Slots) Equal(other Slots) bool { return s.bits.Cmp(&other.bits) == 0 }

// Count is the number of slots.
func (s Slots) Count() (count int) {
	for _, word := range s.bits.Bits() {
		count += bits.OnesCount(uint(word))
	}
	return count
}

// Lowest returns so many of the slots, or all if there are fewer.
func (s Slots) Lowest(count int) (lowest Slots) {
	for _, r := range s.Ranges() {
		if count <= 0 {
			break
		}
		lowest = lowest.With(SlotRange(r[0], min(r[1], r[0]+count-1)))
		count -= r[1] - r[0] + 1
	}
	return lowest
}

// Ranges returns the first and last slot of each run, in order.
func (s Slots) Ranges() (ranges [][2]int) {
	for slot, end := int(s.bits.TrailingZeroBits()), s.bits.BitLen(); slot < end; slot++ {
		switch last := len(ranges) - 1; {
		case s.bits.Bit(slot) == 0:
		case last >= 0 && ranges[last][1] == slot-1:
			ranges[last][1] = slot
		default:
			ranges = append(ranges, [2]int{slot, slot})
		}
	}
	return ranges
}
