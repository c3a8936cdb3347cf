// Package tally counts hits. xsync's Counter asks a sync.Pool for its stripe, which is a tenth of a hit.
package tally

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"unsafe"
)

const stripesPerCore = 32

// Tally is a sum that many cores can add to at once.
type Tally struct{ stripes []stripe }

type stripe struct {
	atomic.Uint64
	_ [56]byte // a cache line each
}

// New returns a Tally of zero.
func New() Tally {
	return Tally{make([]stripe, 1<<bits.Len(uint(stripesPerCore*runtime.GOMAXPROCS(0)-1)))}
}

// Add picks a stripe by where the goroutine's stack is, so running goroutines seldom share one.
func (t Tally) Add(n int) {
	const smallestStack, scatter = 2 << 10, 0x9e3779b97f4a7c15
	var onStack byte
	place := uint64(uintptr(unsafe.Pointer(&onStack))) / smallestStack * scatter >> 40
	t.stripes[place&uint64(len(t.stripes)-1)].Add(uint64(n))
}

// Sum includes every Add that has returned.
func (t Tally) Sum() (sum uint64) {
	for i := range t.stripes {
		sum += t.stripes[i].Load()
	}
	return sum
}
