package cachecore

import "github.com/cachetier/cachetier/cachecore/internal/slot"

// SlotOf returns the slot of a key in a Redis Cluster.
func SlotOf(key string) int { return slot.Of(key) }

// SlotTag returns a hash tag, with its braces, that puts a name into a slot.
func SlotTag(number int) string { return slot.TagOf(number) }

// ShareMemory lets the mirror use one of so many equal parts of its Store's bound, as one of a Cluster's shards.
func (m *KeyedMirror[V]) ShareMemory(parts int) { m.cache.levels.Memory.Share(parts) }

// ForgetWhere is [Mirror.Forget] for the copies and leases whose names match, as for a slot that has left the shard.
func (m *KeyedMirror[V]) ForgetWhere(matches func(name string) bool) {
	m.cache.levels.Memory.DropWhere(matches)
	m.options.OnChange(nil)
}
