package miniature

import "math/bits"

const (
	sketchBlocks = 1024
	// keysPerBlock gives each key 16 counters, as otter does. A wider sketch would admit more wisely than the real one.
	keysPerBlock = 8
	mostCounted  = 15
)

// sketch estimates how often each key was used lately. It is a count-min sketch of 4-bit counters, in which a key has
// one counter in each quarter of one block.
type sketch struct {
	blocks [sketchBlocks][64]byte
	// width is how many blocks are in use. While it is zero, nothing is counted.
	width uint64
	// fitted is how many entries the real sketch has room for, and period how many counts make it halve them all.
	fitted, period float64
	counted        float64
}

// fit starts afresh whenever the real cache, of which this one has a share, would have outgrown its sketch.
func (s *sketch) fit(entries int, share float64) {
	whole := float64(entries) / share
	if whole <= s.fitted {
		return
	}
	s.fitted = float64(uint64(1) << bits.Len64(uint64(max(whole, keysPerBlock))-1))
	s.width = uint64(min(s.fitted*share/keysPerBlock+1, sketchBlocks))
	s.period, s.counted = 10*float64(entries), 0
	clear(s.blocks[:s.width])
}

// locate takes other bits of the ID than those that put a key in the sample.
func (s *sketch) locate(id uint64) (block *[64]byte, choices uint64) {
	mixed := id * 0x9e3779b97f4a7c15
	return &s.blocks[(mixed>>32)*s.width>>32], mixed >> 8
}

func counter(block *[64]byte, choices uint64, quarter int) (cell *byte, shift uint8) {
	choice := uint8(choices>>(5*quarter)) % 32
	return &block[(16*uint8(quarter)+choice/2)%64], choice % 2 * 4
}

func (s *sketch) frequency(id uint64) uint8 {
	block, choices := s.locate(id)
	least := uint8(mostCounted)
	for quarter := range 4 {
		cell, shift := counter(block, choices, quarter)
		least = min(least, *cell>>shift&mostCounted)
	}
	return least
}

func (s *sketch) count(id uint64) {
	if s.width == 0 {
		return
	}
	block, choices := s.locate(id)
	grew := false
	for quarter := range 4 {
		if cell, shift := counter(block, choices, quarter); *cell>>shift&mostCounted < mostCounted {
			*cell += 1 << shift
			grew = true
		}
	}
	if grew {
		s.counted++
	}
	if s.counted >= s.period {
		s.halve()
	}
}

func (s *sketch) halve() {
	odd := 0
	for i := range s.blocks[:s.width] {
		for j, cell := range s.blocks[i] {
			odd += bits.OnesCount8(cell & 0x11)
			s.blocks[i][j] = cell >> 1 & 0x77
		}
	}
	s.counted = max(s.counted-float64(odd)/4, 0) / 2
}
