package insights

import (
	"hash/maphash"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights/miniature"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// Memory is a cachecore.Cache or a cachecore.Mirror.
type Memory[V any] interface {
	Watch(cachecore.MemoryWatcher[V])
}

// Follow has a memory tell the Recorder of its changes. A level may be made of several, which share its maxSize.
func Follow[V any](r *Recorder, memory Memory[V]) {
	if r == nil || r.model == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sources++
	memory.Watch(feeder[V]{r, r.sources})
}

// feeder is the cachecore.MemoryWatcher of one memory.
type feeder[V any] struct {
	*Recorder
	source miniature.Source
}

// Stored knows a page by its URL and selector. Its key depends on which variant came first, and so on the size.
func (f feeder[V]) Stored(key string, value V, terms cachecore.MemoryTerms) {
	variant := ""
	if stored, isItem := any(&value).(*item.Item); isItem && stored.Page() != nil {
		key, _, _ = strings.Cut(key, " ")
		variant = stored.Page().Selector
	}
	hash := maphash.String(f.seed, key)
	id := f.idOf(hash, variant)
	if !f.model.Samples(id) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.now()
	f.model.Store(id, miniature.Stored{
		Source: f.source, Weight: terms.Weight, Fresh: terms.Fresh, Served: terms.Served, Held: terms.Held,
		Filled: terms.Filled, Fixed: terms.Fixed,
	}, now, func(d time.Duration) bool {
		return terms.RevokedWithin(d) || variant != "" && f.purges.since(hash, now-d)
	})
}

func (f feeder[V]) Dropped(key string) {
	hash := maphash.String(f.seed, key)
	if !f.model.Samples(hash) && !isPage(key) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.model.Drop(hash)
	if isPage(key) {
		f.purges.add(hash, f.now())
	}
}

func (f feeder[V]) Cleared() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.model.Clear(f.source)
}

// purges has the latest URLs that were invalidated, since that loses their variants too.
type purges [2048]struct {
	hash uint64
	at   time.Duration
}

func (p *purges) add(hash uint64, now time.Duration) {
	place := &p[hash%uint64(len(p))]
	place.hash, place.at = hash, now
}

func (p *purges) since(hash uint64, when time.Duration) bool {
	place := &p[hash%uint64(len(p))]
	return place.hash == hash && place.at >= when
}
