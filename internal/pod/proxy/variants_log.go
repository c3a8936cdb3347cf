package proxy

import (
	"hash/maphash"
	"sync/atomic"
)

// variantLog remembers, roughly and in fixed space, which variants this pod has been asked for.
type variantLog struct {
	seed maphash.Seed
	// seen has the hashes of variants, and counts the upper half of a family's hash over its count.
	seen   [1 << 14]atomic.Uint64
	counts [1 << 12]atomic.Uint64
}

const countMask = 1<<32 - 1

// admits notes a request for a variant, and reports whether to store it. So visitors who each
// bring their own value once cannot fill the cache, and cannot keep a popular variant out.
func (v *variantLog) admits(family, selector string) bool {
	hash := maphash.String(v.seed, family+selector)
	return v.seen[hash%uint64(len(v.seen))].Swap(hash) == hash || v.add(family) < freeVariants
}

// add counts a variant, and returns how many there were before.
func (v *variantLog) add(family string) uint64 {
	cell, mark, count := v.cell(family)
	cell.Store(mark | (min(count, freeVariants) + 1))
	return count
}

// hasAny reports whether a request has gone on from this family's parent.
func (v *variantLog) hasAny(family string) bool {
	_, _, count := v.cell(family)
	return count > 0
}

func (v *variantLog) cell(family string) (cell *atomic.Uint64, mark, count uint64) {
	hash := maphash.String(v.seed, family)
	cell, mark = &v.counts[hash%uint64(len(v.counts))], hash&^countMask
	if held := cell.Load(); held&^countMask == mark {
		count = held & countMask
	}
	return cell, mark, count
}
