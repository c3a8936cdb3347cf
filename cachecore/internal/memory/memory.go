// Package memory is a cache's levels in this process: how they change behind the fences, and the path of a hit.
package memory

import (
	"iter"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// Memory is all the memory levels of one cache. Reads take no lock, and changes take the key's.
type Memory[V any] struct {
	clock  *clock.Clock
	fences *fence.Table
	levels []*Level[V]
	// front is the first level of the cache, if that is memory and the cache is open.
	front        atomic.Pointer[Level[V]]
	trustedUntil clock.Atomic
	byShard      atomic.Pointer[slot.Trust]
	maxStaleness time.Duration
	watcher      atomic.Pointer[Watcher[V]]
}

// New returns a Memory with no levels, which is trusted until told otherwise. While it is not, it
// serves an entry for maxStaleness after its birth.
func New[V any](c *clock.Clock, fences *fence.Table, maxStaleness time.Duration) *Memory[V] {
	m := &Memory[V]{clock: c, fences: fences, maxStaleness: maxStaleness}
	m.TrustUntil(clock.Never)
	return m
}

// AddLevel adds the level at a depth of the cache's stack. Nearer levels come first.
func (m *Memory[V]) AddLevel(options Options, depth int, deepest bool) *Level[V] {
	l := newLevel[V](options, depth, deepest, m.clock)
	m.levels = append(m.levels, l)
	if depth == 0 {
		m.front.Store(l)
	}
	return l
}

// StopHits makes every later hit a miss, which is how a closed cache gets to refuse the call.
func (m *Memory[V]) StopHits() { m.front.Store(nil) }

// Close frees the entries and the levels' goroutines.
func (m *Memory[V]) Close() {
	m.OnEviction(nil)
	m.DropAll()
	for _, l := range m.levels {
		l.residents.StopAllGoroutines()
		l.coarse.Stop()
	}
}

// TrustUntil says how long this process can be sure to have heard the invalidations that it must have.
func (m *Memory[V]) TrustUntil(t clock.Instant) { m.trustedUntil.Store(t) }

// Trusted reports whether that time has not passed.
func (m *Memory[V]) Trusted(now clock.Instant) bool { return now < m.trustedUntil.Load() }

// moment is taken before a look at memory. Trust that came back after the look would say nothing
// about what it found.
type moment struct {
	now     clock.Instant
	trusted bool
}

func (m *Memory[V]) moment() moment {
	now := m.clock.Now()
	return moment{now, m.Trusted(now)}
}

// current takes a resident's own entry.
func (m *Memory[V]) current(e *entry.Entry[V], at moment) bool {
	return (m.fences.LastRevocation() < e.Born || !m.fences.RevokedSince(e.Born, e.Tags, e.Checked)) && m.vouched(e, at)
}

func (m *Memory[V]) vouched(e *entry.Entry[V], at moment) bool {
	return at.trusted || max(at.now-e.Born, 0) < m.maxStaleness
}

// Current reports whether an entry that was found in memory may still be served.
func (m *Memory[V]) Current(e *entry.Entry[V]) bool {
	at := m.moment()
	return !m.fences.Revoked(e.Born, e.Tags) && m.vouched(e, at)
}

// Find returns a level's entry for key, fresh or stale. A quiet look does not count as a use.
func (m *Memory[V]) Find(l *Level[V], key string, quiet bool) (e entry.Entry[V], found bool) {
	at, find := m.momentOf(key), l.peek
	if !quiet && l.countsAsUse(at.now) {
		find = l.use
	}
	if r := find(key, at.now); r != nil && m.current(&r.Entry, at) {
		return l.snapshot(r), true
	}
	return e, false
}

// Values yields the fresh values of every level.
func (m *Memory[V]) Values() iter.Seq[V] {
	return func(yield func(V) bool) {
		at := m.moment()
		for _, l := range m.levels {
			for r := range l.residents.Values() {
				fresh := r.Kind != record.NotFound && r.held(at.now) && at.now < l.freshUntil(r)
				if fresh && m.current(&r.Entry, at) && !yield(r.Value) {
					return
				}
			}
		}
	}
}

// Fill puts e in the levels nearer than depth, or with nil removes the key from them, unless the fence is broken.
func (m *Memory[V]) Fill(f fence.Fence, e *entry.Entry[V], depth int) {
	f.IfIntact(func() { m.store(f.Key, e, depth) })
}

// Replace ends a write that began at the fence. If that is broken,
// only an external level knows which change came last, so memory is left with nothing.
func (m *Memory[V]) Replace(f fence.Fence, e *entry.Entry[V], revoked fence.RevokedLease) {
	f.Replace(revoked, func(intact bool) {
		if !intact {
			e = nil
		}
		m.store(f.Key, e, everyDepth)
	})
}

// ReplaceIfIntact is Replace where memory is all there is: what broke the fence came later, and stays.
func (m *Memory[V]) ReplaceIfIntact(f fence.Fence, e *entry.Entry[V]) (wasIntact bool) {
	f.Replace(fence.RevokedLease{}, func(intact bool) {
		wasIntact = intact
		if intact {
			m.store(f.Key, e, everyDepth)
		}
	})
	return wasIntact
}

// Put stores an entry that is born now.
func (m *Memory[V]) Put(key string, e entry.Entry[V]) {
	m.fences.Break(key, fence.RevokedLease{}, func() {
		e.Born = m.clock.Tick()
		m.store(key, &e, everyDepth)
	})
}

// Drop forgets a key, and breaks its fences.
func (m *Memory[V]) Drop(key string, revoked fence.RevokedLease) {
	m.fences.Break(key, revoked, func() { m.store(key, nil, everyDepth) })
}

// DropAll forgets everything, and breaks every fence.
func (m *Memory[V]) DropAll() {
	m.fences.BreakAll()
	m.tellCleared()
	for _, l := range m.levels {
		l.residents.InvalidateAll()
	}
}

// DropWhere is Drop for each key that matches. Fences go first, so that nothing is stored behind the walk.
func (m *Memory[V]) DropWhere(matches func(key string) bool) {
	m.fences.BreakWhere(matches)
	m.tellCleared()
	for _, l := range slices.Backward(m.levels) {
		for key := range l.residents.Keys() {
			if matches(key) {
				m.Drop(key, fence.RevokedLease{})
			}
		}
		m.fences.BreakWhere(matches) // a flight that began meanwhile may have read this level
	}
}

const everyDepth = int(^uint(0) >> 1)

// store goes deepest first, so that no level is refilled from one that is still to change.
func (m *Memory[V]) store(key string, e *entry.Entry[V], depth int) {
	m.tellStored(key, e, depth)
	for _, l := range slices.Backward(m.levels) {
		switch {
		case l.depth >= depth:
		case e == nil:
			l.remove(key)
		default:
			l.put(key, *e, m.clock.Now())
		}
	}
}
