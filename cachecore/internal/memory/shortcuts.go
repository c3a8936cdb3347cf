package memory

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/cachetier/cachetier/cachecore/internal/prefetch"
	"github.com/cachetier/cachetier/cachecore/internal/shortcut"
)

const (
	// The table is outside the level's bound. At its largest it takes 4 MiB.
	mostShortcuts   = 1 << 17
	shortcutsPerKey = 2
	largestShortcut = 16 << 10
	longestShortKey = 256
	displaceOneIn   = 32
)

// shortcuts lead to the front level's hot residents in half the reads of memory that otter takes.
// They serve only reads that the sampler leaves out, so a cache that is never that busy has none.
// A key's shortcut is made, and dropped before each write, under the key's lock.
type shortcuts[V any] struct {
	table atomic.Pointer[shortcut.Table[resident[V]]]
}

// place is where the shortcut of a key would be. With no table, its line is nil.
type place[V any] struct {
	line *shortcut.Line[resident[V]]
	hash uint64
}

// locate also starts to fetch the line, which arrives while the caller reads the clock.
func (s *shortcuts[V]) locate(key string) (at place[V]) {
	if t := s.table.Load(); t != nil {
		at.line, at.hash = t.Locate(key)
		prefetch.Value(at.line)
	}
	return at
}

func (s *shortcuts[V]) forget(key string) {
	if at := s.locate(key); at.line != nil {
		at.line.Forget(at.hash)
	}
}

// fitting returns a table for that many entries. It outgrows one by starting afresh.
func (s *shortcuts[V]) fitting(entries int) *shortcut.Table[resident[V]] {
	t := s.table.Load()
	if wanted := min(shortcutsPerKey*entries, mostShortcuts); t == nil || t.Places() < wanted {
		s.table.CompareAndSwap(t, shortcut.New[resident[V]](wanted))
	}
	return s.table.Load()
}

// deserves reports whether a resident should get the place.
func (at place[V]) deserves(key string, r *resident[V]) bool {
	// An eviction can slip past addShortcut, and the shortcut then keeps the entry alive. So only small ones get one.
	small := r.Size <= largestShortcut && len(key) <= longestShortKey
	// Where keys compete for a line, those that are read most often win it.
	return small && (at.line == nil || at.line.HasRoom() || rand.N(displaceOneIn) == 0)
}

func (l *Level[V]) addShortcut(key string) {
	// The level's own copy of the key is kept, since the caller's may be a view of a buffer.
	if found, ok := l.residents.GetEntryQuietly(key); ok {
		line, hash := l.shortcuts.fitting(l.residents.EstimatedSize()).Locate(key)
		line.Add(found.Key, hash, found.Value)
	}
}

// HasShortcut reports whether a read of key could go past the front level's own index.
func (m *Memory[V]) HasShortcut(key string) bool {
	at := m.front.Load().shortcuts.locate(key)
	return at.line != nil && at.line.Find(key, at.hash) != nil
}
