package topology

import (
	"iter"
	"math/bits"
)

// SlotCount is how many slots a Cluster has.
const SlotCount = 16384

// Slots is a set of them. The zero value is empty.
type Slots [SlotCount / 64]uint64

// Add puts a slot in the set.
func (s *Slots) Add(slot int) { s[slot/64] |= 1 << (slot % 64) }

// Has reports whether a slot is in the set.
func (s *Slots) Has(slot int) bool { return s[slot/64]&(1<<(slot%64)) != 0 }

// Empty reports whether the set has no slot.
func (s *Slots) Empty() bool { return *s == Slots{} }

// Without returns the slots that the other set lacks.
func (s *Slots) Without(other *Slots) *Slots {
	rest := *s
	for i := range rest {
		rest[i] &^= other[i]
	}
	return &rest
}

// All yields the slots, from the lowest on.
func (s *Slots) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}
