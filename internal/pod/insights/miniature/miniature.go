// Package miniature works out what a memory level would hit if it had another size. It runs the level's policy on
// a hashed sample of the keys, in caches that are as much smaller as the sample is (Waldspurger and others, "Cache
// Modeling and Optimization using Miniature Simulations", 2017). The sample shrinks to fit in fixed memory.
package miniature

import (
	"math"
	"sync/atomic"
	"time"
)

const (
	// Sizes is how many there are. Each is twice the one before.
	Sizes = 6
	// Current is the one that the real level has.
	Current = 2

	sweepEvery = tick(time.Second / tickLength)
	// countEvery is how many new entries may come between two looks at whether the sample is too large.
	countEvery = (places - mostHeld) / 4
	shrinkBy   = 0.9
)

// Options describe the real level.
type Options struct {
	MaxBytes   int64
	MaxEntries int
	// Backed is set if a miss is filled from a Redis, whose lifetime then goes on. TTL cuts that short.
	Backed  bool
	TTL     time.Duration
	Sliding bool
	// RefreshAhead applies to the entries that a read has filled.
	RefreshAhead time.Duration
}

// SizeAt returns one of the Sizes in bytes.
func (o Options) SizeAt(index int) int64 {
	return min(o.MaxBytes, math.MaxInt64>>Sizes) << index >> Current
}

// Source tells apart the memories that make up the real level.
type Source uint8

// Model is not safe for concurrent use, except for Samples. Each time is since some fixed moment.
type Model struct {
	options Options
	// limit is the highest ID in the sample.
	limit   atomic.Uint64
	share   float64
	table   table
	caches  [Sizes]cache
	refills refills

	// typical stands in for the terms of a key that the real level has and the table has forgotten.
	typical terms
	// stored is set for each Source that may have entries.
	stored            [math.MaxUint8 + 1]bool
	swept             tick
	expiring          bool
	untilCount        int
	evicted, restored float64

	// lost is the real hits that each size has missed, and gained the real misses that it has hit, for all keys.
	lost, gained, recentlyLost [Sizes]float64
}

// New returns a Model of empty caches.
func New(options Options) *Model {
	m := &Model{options: options, table: table{entries: new([places]entry)}, untilCount: mostHeld}
	m.typical = terms{weight: 1, lifetime: longest}
	for i := range m.caches {
		m.caches[i].init(i, m.table.entries, float64(options.SizeAt(i)), options.MaxEntries)
	}
	m.setShare(1)
	return m
}

// Samples reports whether a key is in the sample. Its ID is a hash.
func (m *Model) Samples(id uint64) bool { return id <= m.limit.Load() }

func (m *Model) setShare(share float64) {
	m.share = share
	m.limit.Store(uint64(share*math.MaxUint32)<<32 | math.MaxUint32)
	for i := firstPlace; i < places; i++ {
		if !m.Samples(m.table.entries[i].id) {
			m.remove(i)
		}
	}
	for i := range m.caches {
		m.caches[i].setShare(share)
		m.caches[i].evict()
	}
}

func (m *Model) remove(i index16) {
	for c := range m.caches {
		m.caches[c].remove(i)
	}
	m.table.entries[i].lacked = 0
}

// place returns the entry of a key, which may be new, or zero if the key is not in the sample.
func (m *Model) place(id uint64, now tick) index16 {
	if !m.Samples(id) {
		return 0
	}
	if i := m.table.find(id); i != 0 {
		return i
	}
	m.untilCount--
	if m.untilCount <= 0 {
		held := m.table.countHeld()
		m.untilCount = max(mostHeld-held, countEvery)
		if held > mostHeld {
			m.setShare(m.share * shrinkBy)
			return m.place(id, now)
		}
	}
	i := m.table.take(id)
	if i != 0 {
		m.table.entries[i].terms = m.typical
		m.table.entries[i].storedAt = now
	}
	return i
}

func at(now time.Duration) tick { return tick(now / tickLength) }

// Hit is a read that the real level has answered.
func (m *Model) Hit(id uint64, when time.Duration) {
	now := at(when)
	i := m.place(id, now)
	if i == 0 {
		return
	}
	m.refills.reads++
	waiting, missed := m.refills.waiting(id), uint8(0)
	for c := range m.caches {
		served := m.read(c, i, now)
		if !served || waiting&(1<<c) != 0 {
			m.lost[c] += 1 / m.share
			m.recentlyLost[c] += 1 / m.share
		}
		if !served && (m.table.entries[i].filled || m.options.Backed || m.clientsRestore()) {
			m.put(c, i, now)
			missed |= 1 << c
		}
	}
	if !m.options.Backed {
		m.refills.start(id, missed)
	}
}

// clientsRestore is true unless clients are seen to leave an evicted key absent, as those of a session store do.
func (m *Model) clientsRestore() bool {
	const underWay = 100
	return 2*m.restored+underWay >= m.evicted
}

// Miss is a read that the real level has not answered. If the read has filled the level, that has been told already.
// mayStore is set if the client may now store the value.
func (m *Model) Miss(id uint64, mayStore bool, when time.Duration) {
	m.refills.reads++
	if mayStore {
		m.refills.realMiss(id)
	}
	i := m.table.find(id)
	if i == 0 {
		return
	}
	e, served := &m.table.entries[i], false
	for c := range m.caches {
		if e.lacked&(1<<c) == 0 && m.read(c, i, at(when)) {
			m.gained[c] += 1 / m.share
			served = true
		}
	}
	if served && mayStore && !e.awaited {
		m.evicted++
		e.awaited = true
	}
}

// Pass is a miss that the real level has not stored, though a larger one would have.
func (m *Model) Pass(id uint64, when time.Duration) {
	now := at(when)
	i := m.place(id, now)
	for c := 0; i != 0 && c < Sizes; c++ {
		if m.read(c, i, now) {
			m.gained[c] += 1 / m.share
		} else if c > Current {
			m.put(c, i, now)
		}
	}
}

func (m *Model) serves(c int, i index16, now tick) bool {
	e := &m.table.entries[i]
	return e.slots[c].queue != nowhere && now-e.expires[c] < e.served
}

// read reports whether a cache has answered.
func (m *Model) read(c int, i index16, now tick) bool {
	if !m.serves(c, i, now) {
		return false
	}
	e := &m.table.entries[i]
	if e.slides || e.filled && e.expires[c]-now <= min(ticksOf(m.options.RefreshAhead), e.lifetime/2) {
		e.expires[c] = m.expiry(e, now)
	}
	m.caches[c].use(i)
	return true
}

func (m *Model) expiry(e *entry, now tick) tick {
	if !m.options.Backed {
		return now + e.lifetime
	}
	left := e.storedAt + e.lifetime - now
	if m.options.TTL > 0 {
		left = min(left, ticksOf(m.options.TTL)-e.served)
	}
	return now + left
}

func (m *Model) put(c int, i index16, now tick) {
	e, cache := &m.table.entries[i], &m.caches[c]
	e.expires[c] = m.expiry(e, now)
	switch {
	case float64(e.weight) > cache.whole:
		cache.remove(i)
	case e.slots[c].queue == nowhere:
		m.sweep(now)
		cache.add(i)
	default:
		cache.use(i)
		cache.evict()
	}
}

// sweep frees what has expired, about as late as the real level does.
func (m *Model) sweep(now tick) {
	if !m.expiring || uint32(now-m.swept) < uint32(sweepEvery) {
		return
	}
	m.swept = now
	for i := firstPlace; i < places; i++ {
		for e, c := &m.table.entries[i], 0; c < Sizes; c++ {
			if e.slots[c].queue != nowhere && now-e.expires[c] > e.held+sweepEvery {
				m.caches[c].remove(i)
			}
		}
	}
}

// Stored is an entry that the real level has taken. The durations are those of cachecore.MemoryTerms.
type Stored struct {
	Source              Source
	Weight              int64
	Fresh, Served, Held time.Duration
	Filled, Fixed       bool
}

// Store is a write, which reaches every cache, or follows a miss, and then reaches only those that would have missed.
// voidedWithin reports whether, in that time, something other than a Drop has invalidated the key's earlier value.
func (m *Model) Store(id uint64, s Stored, when time.Duration, voidedWithin func(time.Duration) bool) {
	now := at(when)
	i := m.place(id, now)
	if i == 0 {
		return
	}
	e := &m.table.entries[i]
	if e.isHeld() && voidedWithin(time.Duration(now-e.storedAt+1)*tickLength) {
		m.void(i, now)
	}
	m.refills.realStore(id)
	followsMiss := s.Filled || e.awaited
	if e.awaited {
		m.restored++
	}
	e.awaited, e.lacked = false, 0
	var reached [Sizes]bool
	for c := range m.caches {
		serves := m.serves(c, i, now)
		reached[c] = !followsMiss || !serves
		if s.Filled && !serves {
			e.lacked |= 1 << c
		}
	}
	m.setTerms(i, s, now)
	for c := range m.caches {
		if reached[c] {
			m.put(c, i, now)
		}
	}
}

// void also takes back the hits of a miss that has come before.
func (m *Model) void(i index16, now tick) {
	for c := range m.caches {
		if m.table.entries[i].awaited && m.serves(c, i, now) {
			m.gained[c] -= 1 / m.share
		}
	}
	m.remove(i)
}

func (m *Model) setTerms(i index16, s Stored, now tick) {
	e := &m.table.entries[i]
	for c := range m.caches {
		m.caches[c].used[e.slots[c].queue] -= m.caches[c].weight(i)
	}
	e.terms = terms{
		weight: uint32(min(s.Weight, math.MaxUint32)), storedAt: now, source: s.Source, filled: s.Filled,
		lifetime: ticksOf(s.Fresh), served: ticksOf(s.Served - max(s.Fresh, 0)), held: ticksOf(s.Held - max(s.Fresh, 0)),
		slides: m.options.Sliding && (!s.Fixed || m.options.TTL > 0),
	}
	for c := range m.caches {
		m.caches[c].used[e.slots[c].queue] += m.caches[c].weight(i)
	}
	m.typical, m.stored[s.Source] = e.terms, true
	m.expiring = m.expiring || e.lifetime < longest || m.options.TTL > 0
}

// Drop is an invalidation.
func (m *Model) Drop(id uint64) {
	if i := m.table.find(id); i != 0 {
		m.remove(i)
		m.table.entries[i].awaited = false
	}
}

// Clear drops what one source has stored.
func (m *Model) Clear(source Source) {
	for i := firstPlace; i < places && m.stored[source]; i++ {
		if m.table.entries[i].source == source {
			m.remove(i)
		}
	}
	m.stored[source] = false
}

// Amplify counts each Hit since the last EndSamples that many times more.
func (m *Model) Amplify(times float64) {
	for c, lost := range m.recentlyLost {
		m.lost[c] += times * lost
	}
}

// EndSamples puts the hits so far out of Amplify's reach.
func (m *Model) EndSamples() { m.recentlyLost = [Sizes]float64{} }

// Scale multiplies the counts. It also widens a sample that has room again.
func (m *Model) Scale(factor float64) {
	for c := range Sizes {
		m.lost[c] *= factor
		m.gained[c] *= factor
		m.caches[c].steps *= factor
		m.caches[c].restarts *= factor
	}
	m.evicted, m.restored = m.evicted*factor, m.restored*factor
	if m.share < 1 && m.table.countHeld() < mostHeld/4 {
		m.setShare(min(2*m.share, 1))
	}
}
