package cachecore

import (
	"cmp"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// level has either memory or redis set.
type level[V any] struct {
	memory       *memoryLevel[V]
	redis        *redisLevel
	hits, misses *xsync.Counter
}

func (l *level[V]) count(ended []*flight[V], searches int) {
	var hits int64
	for _, f := range ended {
		if f.found {
			hits++
		}
	}
	l.hits.Add(hits)
	l.misses.Add(int64(searches) - hits)
}

// stack is the levels, nearest first, with the views of them that the engine needs.
type stack[V any] struct {
	levels   []level[V]
	memories []*memoryLevel[V]
	shared   []*redisLevel
	// sharedNames are the names of shared, as the channel sends them.
	sharedNames []string
	// front is the first level, if that is memory.
	front *memoryLevel[V]
	// maxLifetime and maxWeight are the bounds of the deepest level, if that is memory.
	maxLifetime time.Duration
	maxWeight   int64
	weighed     bool
}

func (c *Cache[V]) buildStack() error {
	specs, err := c.options.Store.flatten()
	if err != nil {
		return err
	}
	if err := completeRedisSpecs(specs); err != nil {
		return err
	}
	for depth, spec := range specs {
		l := level[V]{hits: xsync.NewCounter(), misses: xsync.NewCounter()}
		if spec.memory == nil {
			l.redis = c.newRedisLevel(spec, depth)
			c.shared, c.sharedNames = append(c.shared, l.redis), append(c.sharedNames, spec.redis.Name)
		} else {
			deepest := depth == len(specs)-1
			l.memory = newMemoryLevel[V](*spec.memory, depth, deepest, c.now)
			c.memories = append(c.memories, l.memory)
			c.weighed = c.weighed || spec.memory.MaxBytes > 0
			if deepest {
				c.maxLifetime, c.maxWeight = spec.memory.TTL, spec.memory.MaxBytes
			}
		}
		c.levels = append(c.levels, l)
	}
	if len(c.levels) > 0 {
		c.front = c.levels[0].memory
	}
	return nil
}

func completeRedisSpecs(specs []levelSpec) error {
	type place struct {
		client redis.UniversalClient
		prefix string
	}
	seen := map[place]bool{}
	for i := range specs {
		if specs[i].memory != nil {
			continue
		}
		r := &specs[i].redis
		r.Prefix = cmp.Or(r.Prefix, "cachecore")
		r.Name, r.Timeout = cmp.Or(r.Name, r.Prefix), cmp.Or(r.Timeout, 2*time.Second)
		at := place{specs[i].client, r.Prefix}
		switch {
		case !slot.Steerable(r.Prefix):
			return invalidOptions("the prefix %q has a { that starts no whole hash tag", r.Prefix)
		case seen[at]:
			return invalidOptions("two levels have the prefix %q on one Redis", r.Prefix)
		}
		seen[at] = true
	}
	return nil
}

func (s *stack[V]) closeStack() {
	for _, m := range s.memories {
		m.close()
	}
	for _, r := range s.shared {
		r.store.Close()
	}
}

// deepestShared is the Redis level that decides leases and updates, or nil.
func (s *stack[V]) deepestShared() *redisLevel {
	if len(s.shared) == 0 {
		return nil
	}
	return s.shared[len(s.shared)-1]
}
