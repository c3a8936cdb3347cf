package cachecore

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Peek is the part of Fetch that takes no lock and no I/O: it finds a value only in a first level
// of memory, and only if that needs no refresh. A caller that finds none goes on to Fetch.
// It keeps no reference to key.
func (c *Cache[V]) Peek(key string) (result Result[V], found bool) {
	r, now := c.freshInFront(key, c.options.Herd.RefreshAhead)
	if r == nil || r.kind == record.NotFound {
		return result, false
	}
	result, _ = c.frontResult(r, now)
	return result, true
}

// peekGroup is how many keys wait for memory together, which is about what a core can have under way.
const peekGroup = 16

// PeekRun is Peek for keys in turn, until one is not found, and appends their values to values.
// It is faster than one call for each. It keeps no reference to keys.
func (c *Cache[V]) PeekRun(values []V, keys []string) []V {
	if c.front == nil || c.closed.Load() {
		return values
	}
	before := len(values)
	// slices.Chunk would move the caller's keys to the heap.
	for start := 0; start < len(keys) && start == len(values)-before; start += peekGroup {
		values = c.peekTogether(values, keys[start:min(start+peekGroup, len(keys))])
	}
	c.counters.frontHits.Add(len(values) - before)
	return values
}

func (c *Cache[V]) peekTogether(values []V, keys []string) []V {
	var trails [peekGroup]trail[V]
	for i, key := range keys {
		trails[i] = c.front.shortcuts.locate(key)
	}
	at := c.moment()
	for i := range keys {
		if line := trails[i].line; line != nil {
			line.Prefetch(trails[i].hash)
		}
	}
	for i, key := range keys {
		r := c.inFront(key, trails[i], at.now)
		if !c.fresh(r, at, c.options.Herd.RefreshAhead) || r.kind == record.NotFound {
			break
		}
		values = append(values, r.value)
	}
	return values
}

// freshInFront is the path of a hit: no wait and no allocation. A bad key is never stored, so it needs no check.
func (c *Cache[V]) freshInFront(key string, refreshAhead time.Duration) (*resident[V], instant) {
	if c.front == nil || c.closed.Load() {
		return nil, 0
	}
	trail := c.front.shortcuts.locate(key)
	at := c.moment()
	if r := c.inFront(key, trail, at.now); c.fresh(r, at, refreshAhead) {
		return r, at.now
	}
	return nil, 0
}

func (c *Cache[V]) fresh(r *resident[V], at moment, refreshAhead time.Duration) bool {
	return r != nil && r.held(at.now) && !r.due(at.now, refreshAhead) && c.current(&r.entry, at)
}

func (c *Cache[V]) frontResult(r *resident[V], now instant) (Result[V], error) {
	c.countFrontHit()
	if !c.front.Sliding { // and so needs no copy
		return r.result(now, Hit, 0)
	}
	e := c.front.snapshot(r)
	return e.result(now, Hit, 0)
}
