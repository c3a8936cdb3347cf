package memory

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Hit returns the first level's entry for key, if that is memory and the entry needs no refresh.
// It neither waits nor allocates, and keeps no reference to key. The entry must not be changed,
// and its FreshUntil is Never where the lifetime slides: the read has just restarted that.
func (m *Memory[V]) Hit(key string, refreshAhead time.Duration) (*entry.Entry[V], clock.Instant) {
	front := m.front.Load()
	if front == nil {
		return nil, 0
	}
	place := front.shortcuts.locate(key)
	at := m.momentOf(key)
	if r := m.inFront(front, key, place, at.now); m.fresh(r, at, refreshAhead) {
		return &r.Entry, at.now
	}
	return nil, 0
}

// runLength is how many keys wait for memory together, which is about what a core can have under way.
const runLength = 16

// HitRun is Hit for keys in turn, until one has no value, and appends their values to values.
func (m *Memory[V]) HitRun(values []V, keys []string, refreshAhead time.Duration) []V {
	front, before := m.front.Load(), len(values)
	// slices.Chunk would move the caller's keys to the heap.
	for start := 0; front != nil && start < len(keys) && start == len(values)-before; start += runLength {
		values = m.hitTogether(front, values, keys[start:min(start+runLength, len(keys))], refreshAhead)
	}
	return values
}

func (m *Memory[V]) hitTogether(front *Level[V], values []V, keys []string, refreshAhead time.Duration) []V {
	var places [runLength]place[V]
	for i, key := range keys {
		places[i] = front.shortcuts.locate(key)
	}
	at := m.moment()
	for i := range keys {
		if line := places[i].line; line != nil {
			line.Prefetch(places[i].hash)
		}
	}
	for i, key := range keys {
		r := m.inFront(front, key, places[i], at.now)
		if !m.fresh(r, at, refreshAhead) || r.Kind == record.NotFound {
			break
		}
		values = append(values, r.Value)
	}
	return values
}

func (m *Memory[V]) fresh(r *resident[V], at moment, refreshAhead time.Duration) bool {
	return r != nil && r.held(at.now) && !r.Due(at.now, refreshAhead) && m.current(&r.Entry, at)
}

// inFront returns the front level's resident for key, which may no longer be held.
func (m *Memory[V]) inFront(front *Level[V], key string, at place[V], now clock.Instant) *resident[V] {
	if front.countsAsUse(now) {
		if r := front.use(key, now); r != nil && now < front.freshUntil(r) {
			return r
		}
		return nil
	}
	if at.line != nil {
		if r := at.line.Find(key, at.hash); r != nil {
			return r
		}
	}
	r := front.peek(key, now)
	if r != nil && at.deserves(key, r) {
		m.fences.TryLocked(key, func() { front.addShortcut(key) })
	}
	return r
}
