package cachecore

import "github.com/cachetier/cachetier/cachecore/internal/memory"

// MemoryWatcher is for servers that work out what another size of memory would hold. So it hears of each change
// that memory of any size would undergo, and of no eviction. Its methods must not block or use the cache.
type MemoryWatcher[V any] interface {
	Stored(key string, value V, terms MemoryTerms)
	// Dropped is called whether or not memory had the key.
	Dropped(key string)
	// Cleared follows the removal of all keys, or of all with some prefix.
	Cleared()
}

// MemoryTerms are those on which an entry is stored: its weight, its lifetimes, and whether a read has brought it.
type MemoryTerms = memory.Terms

// Watch is for servers. From now on, w hears of the changes to memory in place of any earlier watcher.
func (c *Cache[V]) Watch(w MemoryWatcher[V]) { c.levels.Memory.Watch(w) }

// Watch is [Cache.Watch].
func (m *Mirror[V]) Watch(w MemoryWatcher[V]) { m.cache.Watch(w) }
