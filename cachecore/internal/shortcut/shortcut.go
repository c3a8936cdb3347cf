// Package shortcut is a small, lossy index from keys to pointers. A lookup takes no lock, writes
// nothing, and reads one cache line before it reaches the key and the target, side by side.
package shortcut

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/cachetier/cachetier/cachecore/internal/prefetch"
)

// Table remembers some of what it is given. Add and Forget of one key must not run at once.
type Table[T any] struct {
	seed  maphash.Seed
	lines []Line[T]
	// Every lookup reads this. It fills a cache line, since a busy neighbour there would double a hit's time.
	_ [32]byte
}

// Line is the two places that a key may have.
type Line[T any] [2]place[T]

// place is read without a lock, so its version tells whether the other fields belong together.
// That is odd while they change.
type place[T any] struct {
	version, keySize atomic.Uint32
	hash             atomic.Uint64
	key              atomic.Pointer[byte]
	target           atomic.Pointer[T]
}

// New returns a Table with at least that many places, of 32 bytes each.
func New[T any](places int) *Table[T] {
	return &Table[T]{seed: maphash.MakeSeed(), lines: make([]Line[T], 1<<bits.Len(uint(max(places-1, 1)/2)))}
}

// Places is how many keys the table could hold.
func (t *Table[T]) Places() int { return 2 * len(t.lines) }

// Locate returns the line of a key, and the hash that the line's methods want with it.
func (t *Table[T]) Locate(key string) (line *Line[T], hash uint64) {
	hash = maphash.String(t.seed, key)
	return &t.lines[hash&uint64(len(t.lines)-1)], hash
}

// Find returns the target of key, or nil.
func (l *Line[T]) Find(key string, hash uint64) *T {
	p := &l[0]
	if p.hash.Load() != hash {
		if p = &l[1]; p.hash.Load() != hash {
			return nil
		}
	}
	version := p.version.Load()
	text, size, target := p.key.Load(), p.keySize.Load(), p.target.Load()
	if version&1 != 0 || p.version.Load() != version || unsafe.String(text, size) != key {
		return nil
	}
	return target
}

// Prefetch starts to fetch what Find and its caller will read.
func (l *Line[T]) Prefetch(hash uint64) {
	for i := range l {
		if l[i].hash.Load() == hash {
			prefetch.First(l[i].key.Load())
			prefetch.Value(l[i].target.Load())
		}
	}
}

// HasRoom reports whether Add would push no other key out.
func (l *Line[T]) HasRoom() bool { return l[0].target.Load() == nil || l[1].target.Load() == nil }

// Add keeps key, which must not change afterwards. It gives up if another key is being added at its place.
func (l *Line[T]) Add(key string, hash uint64, target *T) {
	l.Forget(hash)
	p := &l[0]
	// Find looks no further than the first place with the hash.
	if p.hash.Load() != hash && p.target.Load() != nil &&
		(l[1].target.Load() == nil || p.version.Load() > l[1].version.Load()) {
		p = &l[1]
	}
	if version := p.version.Load(); version&1 == 0 && p.version.CompareAndSwap(version, version+1) {
		p.hash.Store(hash)
		p.key.Store(unsafe.StringData(key))
		p.keySize.Store(uint32(len(key)))
		p.target.Store(target)
		p.version.Store(version + 2)
	}
}

// Forget drops the key with that hash. At worst it also drops one that is being added.
func (l *Line[T]) Forget(hash uint64) {
	for i := range l {
		if l[i].hash.Load() == hash {
			l[i].target.Store(nil)
		}
	}
}
