package memory

import (
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// TrustByShard is TrustUntil, where the keys of some shards of a Cluster are trusted for longer. some may be nil.
func (m *Memory[V]) TrustByShard(all clock.Instant, some *slot.Trust) {
	m.byShard.Store(some)
	m.TrustUntil(all)
}

// momentOf is moment for a look at one key.
func (m *Memory[V]) momentOf(key string) moment {
	now := m.clock.Now()
	return moment{now, m.Trusted(now) || m.byShard.Load().Covers(key, now)}
}
