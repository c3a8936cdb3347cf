// Package top keeps counts for the commonest of any number of names, in fixed memory.
//
// It is Space-Saving (Metwally, Agrawal and El Abbadi, 2005) within groups of a few places, so that a count takes
// constant time. A name's counts are those since it last got a place, and so are never too high.
package top

import "iter"

const groupSize = 8

// Counts are a name's. What each stands for is the caller's to say.
type Counts [3]float64

type place struct {
	counts Counts
	// recent is the part of the first count that Amplify applies to.
	recent uint32
	size   uint16
	cut    bool
}

type group struct {
	hashes [groupSize]uint64
	// ranks include what a name has inherited from those that had its place before.
	ranks  [groupSize]float64
	places [groupSize]place
}

// Table is not safe for concurrent use.
type Table struct {
	groups  []group
	names   []byte
	longest int
}

// New returns a Table with that many places, for names that are cut at longest bytes.
func New(places, longest int) *Table {
	return &Table{groups: make([]group, places/groupSize), names: make([]byte, places*longest), longest: longest}
}

// Add adds one to a count of the name, which is head and then tail. It keeps no reference to them.
// A sample is one that stands for others too, and must be of the first count.
func (t *Table) Add(hash uint64, head, tail string, count int, isSample bool) {
	at := int(uint64(uint32(hash)) * uint64(len(t.groups)) >> 32)
	g, i := &t.groups[at], 0
	for i < groupSize && g.hashes[i] != hash {
		i++
	}
	if i == groupSize {
		i = g.lowest()
		name := t.name(at, i)
		size := copy(name, head)
		size += copy(name[size:], tail)
		g.hashes[i], g.places[i] = hash, place{size: uint16(size), cut: size < len(head)+len(tail)}
	}
	g.ranks[i]++
	g.places[i].counts[count]++
	if isSample {
		g.places[i].recent++
	}
}

func (g *group) lowest() (lowest int) {
	for i := 1; i < groupSize; i++ {
		if g.ranks[i] < g.ranks[lowest] {
			lowest = i
		}
	}
	return lowest
}

func (t *Table) name(group, place int) []byte {
	return t.names[(group*groupSize+place)*t.longest:][:t.longest]
}

// Amplify counts each sample since the last EndSamples that many times more.
func (t *Table) Amplify(times float64) {
	t.each(func(rank *float64, p *place) {
		*rank += times * float64(p.recent)
		p.counts[0] += times * float64(p.recent)
	})
}

// EndSamples puts the samples so far out of Amplify's reach.
func (t *Table) EndSamples() { t.each(func(_ *float64, p *place) { p.recent = 0 }) }

// Scale multiplies every count.
func (t *Table) Scale(factor float64) {
	t.each(func(rank *float64, p *place) {
		*rank *= factor
		for i := range p.counts {
			p.counts[i] *= factor
		}
	})
}

func (t *Table) each(visit func(rank *float64, p *place)) {
	for at := range t.groups {
		for g, i := &t.groups[at], 0; i < groupSize; i++ {
			visit(&g.ranks[i], &g.places[i])
		}
	}
}

// All yields the names in no order. One that was cut ends in an ellipsis.
func (t *Table) All() iter.Seq2[string, Counts] {
	return func(yield func(string, Counts) bool) {
		for at := range t.groups {
			for i, p := range t.groups[at].places {
				name := string(t.name(at, i)[:p.size])
				if p.cut {
					name += "…"
				}
				if p.counts != (Counts{}) && !yield(name, p.counts) {
					return
				}
			}
		}
	}
}
