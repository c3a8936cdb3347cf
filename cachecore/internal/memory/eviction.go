package memory

import (
	"github.com/maypok86/otter/v2"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Cause is cachecore.EvictionCause.
type Cause uint8

// The causes.
const (
	Overflowed Cause = iota
	Expired
	Replaced
	Invalidated
)

// Eviction is a value that has left a level.
type Eviction[V any] struct {
	Key   string
	Value V
	Depth int
	Cause Cause
}

// OnEviction replaces the function that hears of evictions, or with nil removes it. It is called under
// the key's lock, so it must neither wait nor use the cache.
func (m *Memory[V]) OnEviction(hear func(Eviction[V])) {
	for _, l := range m.levels {
		l.onEviction.Store(&hear)
	}
}

func (l *Level[V]) tellEviction(e otter.DeletionEvent[string, *resident[V]], c *clock.Clock) {
	hear := l.onEviction.Load()
	if hear == nil || *hear == nil || e.Value.Kind != record.Value {
		return
	}
	cause := Invalidated
	switch {
	case e.Cause == otter.CauseOverflow:
		cause = Overflowed
	case e.Cause == otter.CauseExpiration || !e.Value.held(c.Now()): // otter frees an entry a little late
		cause = Expired
	case e.Cause == otter.CauseReplacement:
		cause = Replaced
	}
	(*hear)(Eviction[V]{Key: e.Key, Value: e.Value.Value, Depth: l.depth, Cause: cause})
}
