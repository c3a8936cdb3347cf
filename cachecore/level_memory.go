package cachecore

import (
	"cmp"
	"math"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
)

const (
	defaultMaxEntries = 100_000
	minMemoryBytes    = 1024
	// entryOverhead is what otter's node, table slot and sketch, and a resident, take for one entry.
	entryOverhead = 256
	tagOverhead   = 32
	// Otter evicts in the background, and may fall 128 writes behind for each core, whatever their
	// size. So each time this many bytes were written, the writer evicts.
	evictEvery = 1 << 20

	// Reads check a resident's own deadline, so otter only has to free it. It can do so a little
	// late, on a clock that is cheaper to read.
	coarseResolution = 250 * time.Millisecond
	freeingSlack     = time.Second
)

// resident is an entry in one memory level.
type resident[V any] struct {
	entry[V]
	// until is when this level stops holding it. With sliding expiry, a read moves it.
	until atomicInstant
}

type memoryLevel[V any] struct {
	MemoryOptions
	depth     int
	deepest   bool
	residents *otter.Cache[string, *resident[V]]
	clock     *otter.CoarseClock
	evictions atomic.Uint64
	written   atomic.Int64
	sampler   sampler
	shortcuts shortcuts[V]
}

func newMemoryLevel[V any](options MemoryOptions, depth int, deepest bool, now func() instant) *memoryLevel[V] {
	m := &memoryLevel[V]{MemoryOptions: options, depth: depth, deepest: deepest, clock: otter.NewCoarseClock(coarseResolution)}
	freeAfter := func(e otter.Entry[string, *resident[V]]) time.Duration {
		left := e.Value.until.load() - now()
		if left > 0 {
			left = max(left, m.idle(&e.Value.entry))
		}
		return later(max(left, 0), freeingSlack)
	}
	config := otter.Options[string, *resident[V]]{
		Clock:            m.clock,
		ExpiryCalculator: otter.ExpiryWritingFunc(freeAfter),
		OnAtomicDeletion: func(e otter.DeletionEvent[string, *resident[V]]) {
			m.shortcuts.forget(e.Key)
			if e.Cause == otter.CauseOverflow {
				m.evictions.Add(1)
			}
		},
	}
	if options.Sliding {
		config.ExpiryCalculator = otter.ExpiryAccessingFunc(freeAfter)
	}
	if options.MaxBytes == 0 {
		config.MaximumSize = cmp.Or(options.MaxEntries, defaultMaxEntries)
	} else {
		// Otter has one bound. An entry that weighs at least its share of the bytes keeps both.
		var least int64
		if entries := int64(options.MaxEntries); entries > 0 {
			least = options.MaxBytes/(entries+1) + 1
		}
		config.MaximumWeight = uint64(options.MaxBytes)
		config.Weigher = func(key string, r *resident[V]) uint32 {
			return uint32(min(max(weigh(key, &r.entry), least), math.MaxUint32))
		}
	}
	m.residents = otter.Must(&config)
	return m
}

func weigh[V any](key string, e *entry[V]) int64 {
	weight := int64(entryOverhead+len(key)) + int64(e.size)
	for _, tag := range e.tags {
		weight += int64(tagOverhead + len(tag))
	}
	return weight
}

// get takes no lock. It returns nil for an entry whose time in this level is over.
func (m *memoryLevel[V]) get(key string, now instant) *resident[V] {
	if m.heeds(now) {
		return m.use(key, now)
	}
	return m.peek(key, now)
}

// heeds reports whether a read now must count as a use.
func (m *memoryLevel[V]) heeds(now instant) bool { return m.Sliding || m.sampler.takes(now) }

func (m *memoryLevel[V]) use(key string, now instant) *resident[V] {
	r, ok := m.residents.GetIfPresent(key)
	if !ok || !r.held(now) {
		return nil
	}
	if idle := m.idle(&r.entry); idle > 0 {
		r.until.store(min(later(now, idle), r.heldUntil()))
	}
	return r
}

// idle is how long after a read the level goes on holding an entry, or zero if that does not slide.
func (m *memoryLevel[V]) idle(e *entry[V]) time.Duration {
	switch {
	case !m.Sliding || m.deepest && e.fixed:
		return 0
	case m.deepest: // there is no source to outlive, so the lifetime itself slides
		return e.lifetime
	default:
		return m.TTL
	}
}

// peek is get without counting as a use.
func (m *memoryLevel[V]) peek(key string, now instant) *resident[V] {
	if found, ok := m.residents.GetEntryQuietly(key); ok && found.Value.held(now) {
		return found.Value
	}
	return nil
}

func (r *resident[V]) held(now instant) bool { return now < r.until.load() }

// snapshot is the entry as other levels and callers see it.
func (m *memoryLevel[V]) snapshot(r *resident[V]) entry[V] {
	e := r.entry
	if m.deepest && m.idle(&r.entry) > 0 && e.freshUntil == never {
		e.freshUntil = r.until.load()
	}
	return e
}

func (m *memoryLevel[V]) put(key string, e entry[V], now instant) {
	r := &resident[V]{entry: e}
	until := e.heldUntil()
	switch {
	case m.deepest && m.idle(&r.entry) > 0:
		r.freshUntil, until = never, e.freshUntil
	case !m.deepest && m.TTL > 0: // the deepest level's TTL is in the lifetime already
		until = min(until, later(now, m.TTL))
	}
	r.until.store(until)
	m.shortcuts.forget(key)
	m.residents.Set(key, r)
	m.sampler.notePut(now)
	if m.written.Add(int64(e.size)) >= evictEvery {
		m.written.Store(0)
		m.residents.CleanUp()
	}
}

func (m *memoryLevel[V]) remove(key string) {
	m.shortcuts.forget(key)
	m.residents.Invalidate(key)
}

func (m *memoryLevel[V]) close() {
	m.residents.StopAllGoroutines()
	m.clock.Stop()
}
