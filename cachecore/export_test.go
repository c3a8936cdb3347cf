package cachecore

// Leftovers counts the locks, flights and leases that the cache still tracks.
func (c *Cache[V]) Leftovers() int {
	n := int(c.waiters.Load() + c.flights.Load() + c.loads.Load() + c.leases.Load())
	for i := range c.keys.shards {
		s := &c.keys.shards[i]
		s.Lock()
		n += len(s.states) + len(s.leases)
		s.Unlock()
	}
	return n
}

// Flights counts the flights that have not landed.
func (c *Cache[V]) Flights() int64 { return c.flights.Load() }

// HasShortcut reports whether a read of key could go past the front level's own index.
func (c *Cache[V]) HasShortcut(key string) bool {
	at := c.front.shortcuts.locate(key)
	return at.line != nil && at.line.Find(key, at.hash) != nil
}
