package cachecore

import (
	"fmt"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/memory"
)

// Eviction is a value that has left a memory level. Deeper levels may still have it. A result that was
// nil or not found is no value, and so has no Eviction.
type Eviction[V any] struct {
	Key   string
	Value V
	// Level is the index of the level.
	Level int
	Cause EvictionCause
}

// EvictionCause is why a value left memory.
type EvictionCause uint8

const (
	// Overflowed made room within the level's bounds, or was never given any. [LevelStats.Evictions] counts these.
	Overflowed = EvictionCause(memory.Overflowed)
	// Expired is past its lifetime and its stale windows, or the level's TTL. Memory frees it within about 3 seconds.
	Expired = EvictionCause(memory.Expired)
	// Replaced gave way to a value that this process wrote or loaded, or that the channel carried.
	Replaced = EvictionCause(memory.Replaced)
	// Invalidated was removed by Invalidate or Clear, by another process's write, or after a loss of the channel.
	// InvalidateTag touches no entry, so its values leave later, for one of the other causes.
	Invalidated = EvictionCause(memory.Invalidated)
)

func (c EvictionCause) String() string {
	if names := [...]string{"overflowed", "expired", "replaced", "invalidated"}; int(c) < len(names) {
		return names[c]
	}
	return fmt.Sprintf("EvictionCause(%d)", c)
}

// tellEvictions queues them for hear, since memory reports them under locks that hear may need.
func (c *Cache[V]) tellEvictions(hear func(Eviction[V])) {
	tell := func(e memory.Eviction[V]) (err error) {
		defer catchPanic(&err)
		hear(Eviction[V]{Key: e.Key, Value: e.Value, Level: e.Depth, Cause: EvictionCause(e.Cause)})
		return nil
	}
	tellAll := func(evictions []memory.Eviction[V]) struct{} {
		for _, e := range evictions {
			if err := tell(e); err != nil {
				c.options.OnError(fmt.Errorf("OnEviction: %w", err))
			}
		}
		return struct{}{}
	}
	queue := batch.New[struct{}, memory.Eviction[V], struct{}](batch.Options{AtOnce: 1})
	c.levels.Memory.OnEviction(func(e memory.Eviction[V]) { queue.Add(struct{}{}, e, tellAll) })
}
