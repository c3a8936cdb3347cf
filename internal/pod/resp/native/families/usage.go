package families

import (
	"hash/maphash"
	"math/rand/v2"
	"sync/atomic"
)

// coldReads is how many keys a family may have read once each, before those count as never read again.
const coldReads = 50_000

// Usage enters reads and writes in the accounts of a Table. For a family that is not held it estimates the hits, from
// digests of the latest reads.
type Usage struct {
	table *Table
	Hits  *Hits
	// salt changes to void the digests.
	salt    atomic.Uint32
	digests [1 << 18]atomic.Uint32
}

// NewUsage returns a Usage with no reads.
func NewUsage(table *Table) *Usage { return &Usage{table: table, Hits: newHits()} }

// A digest's low bits say that its read was loaded into memory, and that Redis has announced a change since.
const (
	wasKept = 1 << iota
	wasChanged
	marks = wasKept | wasChanged
)

// place is the same in each database, since Redis's announcements name none.
func (u *Usage) place(db int, text string) (slot *atomic.Uint32, digest uint32) {
	hash := maphash.String(u.table.seed, text)
	return &u.digests[hash%uint64(len(u.digests))], (uint32(hash>>32) + uint32(db)<<24 + u.salt.Load()) &^ marks
}

// lastRead is what is known of the reads of some keys, and of the name of their reply.
type lastRead struct{ seen, kept, changed bool }

// look calls swap with the slot and digest of each. That returns what the slot had.
func (u *Usage) look(db int, name string, keys []string, swap func(*atomic.Uint32, uint32) uint32) lastRead {
	last := lastRead{seen: true, kept: true}
	add := func(text string) {
		slot, digest := u.place(db, text)
		had := swap(slot, digest)
		seen := had&^marks == digest
		last = lastRead{last.seen && seen, last.kept && seen && had&wasKept != 0, last.changed || had&wasChanged != 0}
	}
	if len(keys) != 1 || name != keys[0] {
		add(name)
	}
	for _, key := range keys {
		add(key)
	}
	return last
}

// Forgot follows the emptying of memory, so that the loads that follow count as first ones.
func (u *Usage) Forgot() { u.salt.Add(marks + 1) }

// Changed notes keys that Redis has announced.
func (u *Usage) Changed(keys []string) {
	for _, key := range keys {
		slot, _ := u.place(0, key)
		slot.Or(wasChanged)
	}
}

// Admits reports whether a read that has missed is to be loaded into memory. A copy that was evicted is loaded again
// only as far as its family's hits pay for that. So memory that is too small keeps answering with what it has, and
// does not make Redis busier.
func (u *Usage) Admits(db int, name string, keys []string, f *Family) bool {
	// Without a few, keys that have become hot could never get in.
	const oneAlwaysIn = 16
	if len(u.table.rules.Only) > 0 {
		return true
	}
	last := u.look(db, name, keys, func(slot *atomic.Uint32, _ uint32) uint32 { return slot.Load() })
	return !last.kept || last.changed || f.account.affords(repeatLoad) || rand.N(oneAlwaysIn) == 0
}

// Hit notes a read that memory has answered. It stands for as many as the weight says.
func (u *Usage) Hit(db int, keys []string, weight int) {
	for _, key := range keys {
		if f := u.table.Known(db, key); f != nil {
			u.reward(f, weight)
			u.credit(f, max(hit*Points(weight)/Points(len(keys)), 1))
		}
	}
	u.Hits.note(db, keys, weight)
}

// Miss notes a read that goes to Redis, and whether it is loaded into memory.
func (u *Usage) Miss(db int, name string, keys []string, keeps bool) {
	last := u.look(db, name, keys, func(slot *atomic.Uint32, digest uint32) uint32 {
		if keeps {
			digest |= wasKept
		}
		return slot.Swap(digest)
	})
	for _, key := range keys {
		if f := u.table.Known(db, key); f != nil {
			points := u.worthOfMiss(f, last, keeps)
			u.credit(f, max(points/Points(len(keys)), min(points, 1)))
		}
	}
}

func (u *Usage) worthOfMiss(f *Family, last lastRead, keeps bool) Points {
	switch {
	case keeps && last.kept && last.changed:
		return repeatLoad
	case keeps && last.seen: // Admits has charged for one that was evicted
		return 0
	case last.seen:
		u.reward(f, 1)
		return hit
	case f.unrewarded.Load() >= coldReads:
		return firstLoad
	}
	f.unrewarded.Add(1)
	if keeps {
		return 0
	}
	return promising
}

func (u *Usage) reward(f *Family, reads int) {
	if before := f.unrewarded.Load(); before > 0 {
		f.unrewarded.Store(max(before-int64(reads), 0))
	}
}

// Write notes what a write of a key costs, or would cost if the key were held.
func (u *Usage) Write(db int, key string, cost Points) {
	f := u.table.Known(db, key)
	if f == nil {
		return
	}
	slot, _ := u.place(db, key)
	slot.Store(0)
	u.reward(f, 1)
	u.add(&f.account, cost)
}

// BlindWrite is Write for one that may have changed any key of a database.
func (u *Usage) BlindWrite(db int, cost Points) {
	u.table.mu.RLock()
	isRead := u.table.tree.root.Words[word(db)] != nil
	u.table.mu.RUnlock()
	if isRead {
		u.add(&u.table.all, cost)
	}
}

func (u *Usage) credit(f *Family, points Points) {
	u.add(&f.account, points)
	if points > 0 && f.account.pays() {
		u.add(&u.table.all, points)
	}
}

func (u *Usage) add(a *account, points Points) {
	const samples = 4
	if len(u.table.rules.Only) == 0 && a.add(points, samples*hit*Points(u.Hits.stride.Load()-1)) {
		u.table.noteChange()
	}
}
