package topology

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// gossipLag is how long a master that has answered is believed, against nodes that do not know it as one.
const gossipLag = 2 * time.Second

// Claims joins the views of several nodes. Each master is believed about itself, and where two claim a slot the
// higher epoch has it, as in the Cluster. The zero value knows nothing. It is not safe for concurrent use.
type Claims struct {
	// masters are never changed in place.
	masters map[string]*Master
	// answered is when each has last told of itself.
	answered map[string]time.Time
}

// Observe takes a view that was asked for at a time, and reports whether any claim has changed.
func (c *Claims) Observe(v *View, asked time.Time) (changed bool) {
	if c.masters == nil {
		c.masters, c.answered = map[string]*Master{}, map[string]time.Time{}
	}
	before := maps.Clone(c.masters)
	if asked.Before(c.answered[v.Self]) {
		return false
	}
	c.answered[v.Self] = asked
	isSilent := func(id string) bool { return asked.Sub(c.answered[id]) > gossipLag }
	for id := range c.answered {
		if isSilent(id) {
			delete(c.answered, id)
		}
	}
	for id := range c.masters {
		if (id == v.Self || isSilent(id)) && !slices.ContainsFunc(v.Masters, func(m *Master) bool { return m.ID == id }) {
			delete(c.masters, id)
		}
	}
	for _, m := range v.Masters {
		switch known := c.masters[m.ID]; {
		case m.ID == v.Self, known == nil && isSilent(m.ID), known != nil && m.Epoch > known.Epoch:
			c.masters[m.ID] = m
		case known != nil && isSilent(m.ID) && m.Address != known.Address:
			moved := *known
			moved.Address = m.Address
			c.masters[m.ID] = &moved
		}
	}
	c.fillGaps(v)
	return !maps.EqualFunc(before, c.masters, (*Master).equal)
}

// fillGaps covers a slot that has moved with no new epoch, until its new master tells of it.
func (c *Claims) fillGaps(v *View) {
	for _, m := range v.Masters {
		known, unclaimed := c.masters[m.ID], &m.Slots
		for _, other := range c.masters {
			unclaimed = unclaimed.Without(&other.Slots)
		}
		if known != nil && !unclaimed.Empty() {
			wider := *known
			for slot := range unclaimed.All() {
				wider.Slots.Add(slot)
			}
			c.masters[m.ID] = &wider
		}
	}
}

// Masters returns those that have a slot or are being given one, each with only the slots that it has won.
// They are in the order of their lowest slots, which is the same in every pod.
func (c *Claims) Masters() (masters []*Master) {
	byEpoch := slices.SortedFunc(maps.Values(c.masters), func(a, b *Master) int {
		return cmp.Or(cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(a.ID, b.ID))
	})
	awaited := map[string]bool{}
	for _, m := range byEpoch {
		for _, next := range m.Leaving {
			awaited[next] = true
		}
	}
	for i, m := range byEpoch {
		won := *m
		for _, stronger := range byEpoch[:i] {
			won.Slots = *won.Slots.Without(&stronger.Slots)
		}
		if !won.Slots.Empty() || won.Imports || awaited[won.ID] {
			masters = append(masters, &won)
		}
	}
	slices.SortFunc(masters, func(a, b *Master) int {
		return cmp.Or(cmp.Compare(a.lowestSlot(), b.lowestSlot()), cmp.Compare(a.ID, b.ID))
	})
	return masters
}

func (m *Master) lowestSlot() int {
	for slot := range m.Slots.All() {
		return slot
	}
	return SlotCount
}
