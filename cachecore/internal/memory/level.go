package memory

import (
	"cmp"
	"math"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
)

const (
	defaultMaxEntries = 100_000
	// While one writer evicts, the others may get 128 writes ahead for each core, whatever their
	// size. So each time this many bytes were written, the writer waits for its turn to evict.
	evictEvery = 1 << 20
	// A hit looks this many tags up again. For more, the resident notes when they were last checked.
	fewTags = 4

	// Reads check a resident's own deadline, so otter only has to free it. It can do so a little
	// late, on a clock that is cheaper to read.
	coarseResolution = 250 * time.Millisecond
	freeingSlack     = time.Second
)

// Options is cachecore.MemoryOptions.
type Options struct {
	MaxBytes   int64
	MaxEntries int
	TTL        time.Duration
	Sliding    bool
}

// leastWeight makes up for otter, which has one bound. An entry that weighs at least its share of the bytes keeps both.
func (o Options) leastWeight() int64 {
	if o.MaxEntries == 0 {
		return 0
	}
	return o.MaxBytes/(int64(o.MaxEntries)+1) + 1
}

// resident is an entry in one level. Where its lifetime slides, FreshUntil is Never and until tells instead.
type resident[V any] struct {
	entry.Entry[V]
	// until is when this level stops holding it. With sliding expiry, a read moves it.
	until clock.Atomic
}

func (r *resident[V]) held(now clock.Instant) bool { return now < r.until.Load() }

// Level is one memory level.
type Level[V any] struct {
	Options
	depth     int
	deepest   bool
	residents *otter.Cache[string, *resident[V]]
	coarse    *otter.CoarseClock
	evictions atomic.Uint64
	written   atomic.Int64
	// maintained is the coarse time of otter's latest maintenance.
	maintained atomic.Int64
	sampler    sampler
	shortcuts  shortcuts[V]

	onEviction atomic.Pointer[func(Eviction[V])]
}

func newLevel[V any](options Options, depth int, deepest bool, c *clock.Clock) *Level[V] {
	l := &Level[V]{Options: options, depth: depth, deepest: deepest, coarse: otter.NewCoarseClock(coarseResolution)}
	freeAfter := func(e otter.Entry[string, *resident[V]]) time.Duration {
		left := e.Value.until.Load() - c.Now()
		if left > 0 {
			left = max(left, l.heldAfterRead(e.Value))
		}
		return clock.Later(max(left, 0), freeingSlack)
	}
	config := otter.Options[string, *resident[V]]{
		Clock:            l.coarse,
		Executor:         l.maintain,
		ExpiryCalculator: otter.ExpiryWritingFunc(freeAfter),
		OnAtomicDeletion: func(e otter.DeletionEvent[string, *resident[V]]) {
			l.shortcuts.forget(e.Key)
			if e.Cause == otter.CauseOverflow {
				l.evictions.Add(1)
			}
			l.tellEviction(e, c)
		},
	}
	if options.Sliding {
		config.ExpiryCalculator = otter.ExpiryAccessingFunc(freeAfter)
	}
	if options.MaxBytes == 0 {
		config.MaximumSize = cmp.Or(options.MaxEntries, defaultMaxEntries)
	} else {
		least := options.leastWeight()
		config.MaximumWeight = uint64(options.MaxBytes)
		config.Weigher = func(key string, r *resident[V]) uint32 {
			return uint32(min(max(r.Weight(key), least), math.MaxUint32))
		}
	}
	l.residents = otter.Must(&config)
	return l
}

// maintain has the caller bring the eviction policy up to date. Otter keeps only 16 reads until then, so while a
// goroutine started, most of a pipeline's reads would be lost to it. But once the clock has moved, any number of
// entries may have to be freed, and no caller should wait for that.
func (l *Level[V]) maintain(work func()) {
	if now := l.coarse.NowNano(); l.maintained.Swap(now) != now {
		go work()
	} else {
		work()
	}
}

// Usage returns what the level holds, and how many entries it has evicted.
func (l *Level[V]) Usage() (entries, bytes, evictions uint64) {
	return uint64(l.residents.EstimatedSize()), l.residents.WeightedSize(), l.evictions.Load()
}

// countsAsUse reports whether the eviction policy, or sliding expiry, must hear of a read now.
func (l *Level[V]) countsAsUse(now clock.Instant) bool { return l.Sliding || l.sampler.takes(now) }

// use returns nil for an entry whose time in this level is over. It takes no lock.
func (l *Level[V]) use(key string, now clock.Instant) *resident[V] {
	r, ok := l.residents.GetIfPresent(key)
	if !ok || !r.held(now) {
		return nil
	}
	// A read must not make an expired value fresh again.
	if span := l.heldAfterRead(r); span > 0 && (!l.deepest || now < l.freshUntil(r)) {
		r.until.Store(min(clock.Later(now, span), r.HeldUntil()))
	}
	return r
}

// peek is use without counting as one.
func (l *Level[V]) peek(key string, now clock.Instant) *resident[V] {
	if found, ok := l.residents.GetEntryQuietly(key); ok && found.Value.held(now) {
		return found.Value
	}
	return nil
}

// lifetimeSlides is true only in the deepest level, where there is no source to outlive.
func (l *Level[V]) lifetimeSlides(r *resident[V]) bool {
	return l.Sliding && l.deepest && !r.Fixed && r.Lifetime > 0
}

// heldAfterRead is how long after a read the level goes on holding an entry, or zero if that does not slide.
func (l *Level[V]) heldAfterRead(r *resident[V]) time.Duration {
	switch {
	case l.lifetimeSlides(r):
		return clock.Later(r.Lifetime, r.Windows.Longest())
	case l.Sliding && !l.deepest:
		return l.TTL
	default:
		return 0
	}
}

func (l *Level[V]) freshUntil(r *resident[V]) clock.Instant {
	if l.lifetimeSlides(r) && r.FreshUntil == clock.Never {
		return r.until.Load() - r.Windows.Longest()
	}
	return r.FreshUntil
}

// snapshot is the entry as other levels and callers see it.
func (l *Level[V]) snapshot(r *resident[V]) entry.Entry[V] {
	e := r.Entry
	e.FreshUntil = l.freshUntil(r)
	return e
}

func (l *Level[V]) put(key string, e entry.Entry[V], now clock.Instant) {
	if len(e.Tags) > fewTags {
		own := &struct {
			entry.Attributes
			checked clock.Atomic
		}{Attributes: *e.Attributes}
		own.Checked, e.Attributes = &own.checked, &own.Attributes
	}
	r, until := &resident[V]{Entry: e}, e.HeldUntil()
	switch {
	case l.lifetimeSlides(r) && until < clock.Never: // an endless stale window leaves nothing to count back from
		r.FreshUntil = clock.Never
	case !l.deepest && l.TTL > 0: // the deepest level's TTL is in the lifetime already
		until = min(until, clock.Later(now, l.TTL))
	}
	r.until.Store(until)
	l.shortcuts.forget(key)
	l.residents.Set(key, r)
	l.sampler.notePut(now)
	if l.written.Add(int64(e.Size)) >= evictEvery {
		l.written.Store(0)
		l.residents.CleanUp()
	}
}

func (l *Level[V]) remove(key string) {
	l.shortcuts.forget(key)
	l.residents.Invalidate(key)
}
