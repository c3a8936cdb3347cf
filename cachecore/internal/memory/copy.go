package memory

import (
	"math"
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
)

// Hottest returns each key once: those of nearer levels first, and in a level those that it would evict last.
func (m *Memory[V]) Hottest() (keys []string) {
	for i, l := range m.levels {
		// The walk holds up the level's writers, so all else comes after it.
		own := make([]string, 0, l.residents.EstimatedSize())
		for e := range l.residents.Hottest() {
			own = append(own, e.Key)
		}
		if i == 0 {
			keys = own
			continue
		}
		nearer := make(map[string]bool, len(keys))
		for _, key := range keys {
			nearer[key] = true
		}
		keys = append(keys, slices.DeleteFunc(own, func(key string) bool { return nearer[key] })...)
	}
	return keys
}

// readsPerCleanUp is what the eviction policy can take note of at once.
const readsPerCleanUp = 8

// Favour counts a use of each key, the last first. Otherwise the entries that a copy brought first, which
// are the hottest, would be evicted first, and for keys that are read only once.
func (m *Memory[V]) Favour(keys []string) {
	for _, l := range m.levels {
		for i, key := range slices.Backward(keys) {
			l.residents.GetIfPresent(key)
			if i%readsPerCleanUp == 0 {
				l.residents.CleanUp()
			}
		}
	}
}

// Held returns the keys that memory can serve, or nil for none.
func (m *Memory[V]) Held() (held *fence.KeySet) {
	at := m.moment()
	for _, l := range m.levels {
		for key, r := range l.residents.All() {
			if r.held(at.now) && m.current(&r.Entry, at) {
				if held == nil {
					held = new(fence.KeySet)
				}
				held.Add(key)
			}
		}
	}
	return held
}

// Deepest returns the entry for key, fresh or stale, from the deepest level that has one. It is no use of the entry.
func (m *Memory[V]) Deepest(key string) (e entry.Entry[V], found bool) {
	for _, l := range slices.Backward(m.levels) {
		if e, found = m.Find(l, key, true); found {
			break
		}
	}
	return e, found
}

// Adopt stores another replica's entry, unless the fence is broken for it or memory has one of its own.
func (m *Memory[V]) Adopt(f *fence.Wide, key string, e entry.Entry[V]) (stored bool) {
	e.Born = f.Born
	f.IfIntact(key, e.Tags, func() {
		if _, has := m.Deepest(key); !has {
			m.store(key, &e, everyDepth)
			stored = true
		}
	})
	return stored
}

// Room is what a level can take before it evicts. An entry counts for its weight, but from Least to Most.
type Room struct{ Left, Least, Most int64 }

// Take reports whether an entry of that weight fits, and if so counts it.
func (r *Room) Take(weight int64) bool {
	weight = min(max(weight, r.Least), r.Most)
	if weight > r.Left {
		return false
	}
	r.Left -= weight
	return true
}

// Room is that of the deepest memory level. With under a hundredth left, the level counts as full.
func (m *Memory[V]) Room() (room Room, full bool) {
	if len(m.levels) == 0 {
		return room, true
	}
	l := m.levels[len(m.levels)-1]
	l.residents.CleanUp()
	entries, bytes, _ := l.Usage()
	bound, used := int64(l.residents.GetMaximum()), int64(bytes)
	room = Room{Least: l.leastWeight(), Most: math.MaxInt64}
	if l.MaxBytes == 0 {
		room, used = Room{Least: 1, Most: 1}, int64(entries)
	}
	room.Left = max(bound-used, 0)
	return room, room.Left <= bound/100
}
