package cachecore

import "github.com/cachetier/cachetier/cachecore/internal/record"

// Peek is for servers. It is the part of Fetch that takes no lock and no I/O: it finds a value only
// in a first level of memory, and only if that needs no refresh. A caller that finds none goes on
// to Fetch. It keeps no reference to key.
func (c *Cache[V]) Peek(key string) (result Result[V], found bool) {
	e, now := c.levels.Memory.Hit(key, c.options.Herd.RefreshAhead)
	if e == nil || e.Kind == record.NotFound {
		return result, false
	}
	c.counters.frontHits.Add(1)
	result, _ = resultOf(e, now, Hit, 0)
	return result, true
}

// PeekRun is for servers. It is Peek for keys in turn, until one is not found, and appends their
// values to values. It is faster than one call for each. It keeps no reference to keys.
func (c *Cache[V]) PeekRun(values []V, keys []string) []V {
	before := len(values)
	values = c.levels.Memory.HitRun(values, keys, c.options.Herd.RefreshAhead)
	c.counters.frontHits.Add(len(values) - before)
	return values
}
