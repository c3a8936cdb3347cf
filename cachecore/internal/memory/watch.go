package memory

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
)

// Watcher is cachecore.MemoryWatcher.
type Watcher[V any] interface {
	Stored(key string, value V, terms Terms)
	Dropped(key string)
	Cleared()
}

// Terms are those on which an entry is stored.
type Terms struct {
	// Weight is what it counts for against MaxBytes.
	Weight int64
	// Fresh, Served and Held are how long from now it is fresh, may be served while it is reloaded, and is kept.
	// Where there is no end, they are the longest Duration.
	Fresh, Served, Held time.Duration
	// Filled is set if a read has brought it, and not a write. Fixed is set if its lifetime does not slide.
	Filled, Fixed bool

	tags   []string
	fences *fence.Table
	now    clock.Instant
}

// RevokedWithin reports whether one of the entry's tags was invalidated in that time before it was stored.
func (t Terms) RevokedWithin(d time.Duration) bool { return t.fences.Revoked(max(t.now-d, 1), t.tags) }

// Watch replaces the watcher.
func (m *Memory[V]) Watch(w Watcher[V]) { m.watcher.Store(&w) }

// tellStored takes the arguments of store.
func (m *Memory[V]) tellStored(key string, e *entry.Entry[V], depth int) {
	w, filled := m.watcher.Load(), depth != everyDepth
	switch {
	case w == nil || depth == 0 || e == nil && filled:
	case e == nil:
		(*w).Dropped(key)
	default:
		now := m.clock.Now()
		(*w).Stored(key, e.Value, Terms{
			Weight: e.Weight(key), Fresh: left(e.FreshUntil, now), Held: left(e.HeldUntil(), now),
			Served: left(clock.Later(e.FreshUntil, e.Windows.WhileRevalidate), now),
			Filled: filled, Fixed: e.Fixed, tags: e.Tags, fences: m.fences, now: now,
		})
	}
}

func left(until, now clock.Instant) time.Duration {
	if until == clock.Never {
		return clock.Never
	}
	return until - now
}

func (m *Memory[V]) tellCleared() {
	if w := m.watcher.Load(); w != nil {
		(*w).Cleared()
	}
}
