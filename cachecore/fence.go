package cachecore

import (
	"hash/maphash"
	"slices"
	"sync"
)

const shardCount = 128

// keyTable knows the keys that something is under way for. A key's memory levels change only under
// its shard's lock, which makes "store unless invalidated since I began" one step.
type keyTable[V any] struct {
	seed   maphash.Seed
	shards [shardCount]shard[V]
}

type shard[V any] struct {
	sync.Mutex
	states map[string]*keyState[V]
	leases map[string]*localLease
}

// keyState is shared by all that began on a key since its last invalidation, which revokes it.
type keyState[V any] struct {
	holders int
	revoked bool
	flight  *flight[V]
}

// fence is held from before a read or write leaves the process until its result is stored.
type fence[V any] struct {
	born  instant
	key   string
	shard *shard[V]
	state *keyState[V]
}

func (t *keyTable[V]) init() {
	t.seed = maphash.MakeSeed()
	for i := range t.shards {
		t.shards[i].states, t.shards[i].leases = map[string]*keyState[V]{}, map[string]*localLease{}
	}
}

func (t *keyTable[V]) shardOf(key string) *shard[V] {
	return &t.shards[maphash.String(t.seed, key)%shardCount]
}

// lock returns the shard of key, locked.
func (t *keyTable[V]) lock(key string) *shard[V] {
	s := t.shardOf(key)
	s.Lock()
	return s
}

func (s *shard[V]) hold(key string, born instant) fence[V] {
	state := s.states[key]
	if state == nil {
		state = &keyState[V]{}
		s.states[key] = state
	}
	state.holders++
	return fence[V]{born: born, key: key, shard: s, state: state}
}

func (s *shard[V]) release(f fence[V]) {
	if f.state.holders--; f.state.holders == 0 && !f.state.revoked {
		delete(s.states, f.key)
	}
}

// revoke fences off all that is under way for key. Its flight goes on for its waiters, but takes no more.
func (s *shard[V]) revoke(key string) {
	if state := s.states[key]; state != nil {
		state.revoked = true
		delete(s.states, key)
	}
	s.endLease(key)
}

func (f *fence[V]) revoked() bool {
	f.shard.Lock()
	defer f.shard.Unlock()
	return f.state.revoked
}

func (c *Cache[V]) hold(key string) fence[V] {
	s := c.keys.lock(key)
	defer s.Unlock()
	return s.hold(key, c.clock.tick())
}

// replace revokes key and swaps its memory for e, or for nothing. The caller holds the shard's lock.
func (c *Cache[V]) replace(s *shard[V], key string, e *entry[V]) {
	s.revoke(key)
	c.fillMemory(key, e, len(c.levels))
}

// fillMemory puts e in the memory levels nearer than depth, or with nil removes key from them.
// It goes deepest first, so that no level is refilled from one that is still to change.
func (c *Cache[V]) fillMemory(key string, e *entry[V], depth int) {
	for _, m := range slices.Backward(c.memories) {
		switch {
		case m.depth >= depth:
		case e == nil:
			m.remove(key)
		default:
			m.put(key, *e, c.now())
		}
	}
}

// dropKey forgets key in this process. leaseToken is the lease that its invalidation revoked in
// Redis, if any, and asOf the last tick from before that.
func (c *Cache[V]) dropKey(key, leaseToken string, asOf instant) {
	s := c.keys.lock(key)
	defer s.Unlock()
	s.vouch(key, leaseToken, asOf)
	c.replace(s, key, nil)
}

// vouch records that the key's flight still had its lease at asOf, so its waiters until then may have its result.
func (s *shard[V]) vouch(key, leaseToken string, asOf instant) {
	if state := s.states[key]; leaseToken != "" && state != nil && state.flight != nil && state.flight.token == leaseToken {
		state.flight.vouchedAt = asOf
	}
}

// dropAll forgets everything in this process.
func (c *Cache[V]) dropAll() {
	c.revocations.revokeAll(&c.clock)
	for i := range c.keys.shards {
		s := &c.keys.shards[i]
		s.Lock()
		for key := range s.states {
			s.revoke(key)
		}
		for key := range s.leases {
			s.endLease(key)
		}
		s.Unlock()
	}
	for _, m := range c.memories {
		m.residents.InvalidateAll()
	}
}

// moment is taken before a look at memory. Trust that came back after the look would say nothing
// about what it found.
type moment struct {
	now     instant
	trusted bool
}

func (c *Cache[V]) moment() moment {
	now := c.now()
	return moment{now, !c.receives() || c.channel.Trusted(now)}
}

// current reports whether an entry in memory may still be served.
func (c *Cache[V]) current(e *entry[V], at moment) bool {
	return !c.revocations.covers(e.born, e.tags) && (at.trusted || max(at.now-e.born, 0) < c.options.Channel.MaxStaleness)
}
