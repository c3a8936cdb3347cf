// Package families decides which keys a Native pod holds in memory. It sorts keys into families by their shape, and
// wants a family for as long as its hits save Redis more than its loads and barriers cost. It does no I/O.
package families

import (
	"encoding/json"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// maxFamilies counts those that have ended too, since a copy may still name one.
const maxFamilies = 1 << 13

// Family is keys of one shape, in one database.
type Family struct {
	// Index is what a copy names it by.
	Index uint16
	// Awaited is set while it is new, and its readers should wait for it to be announced.
	Awaited atomic.Bool
	// Small and Large are set once a reply has been so.
	Small, Large atomic.Bool

	// heldSince is zero while it is not held.
	heldSince atomic.Uint64
	ended     bool
	account   account
	// unrewarded counts the first reads of keys that no hit has followed, and no write explains.
	unrewarded atomic.Int64
	firstKey   uint64
	pattern    string
	several    atomic.Bool
}

// Held reports whether copies may be loaded and served. A nil Family is never held.
func (f *Family) Held() bool { return f != nil && f.heldSince.Load() != 0 }

// Table is one pod's families.
type Table struct {
	tier  string
	rules Rules
	seed  maphash.Seed
	// Changed gets a value when the wanted families are no longer those of the last Draft.
	Changed chan struct{}
	// all stops the holding of every family where scripts, whose barriers concern them all, cost more than the hits save.
	all      account
	byIndex  [maxFamilies]atomic.Pointer[Family]
	takeUps  atomic.Uint64
	holdsAny atomic.Bool

	mu    sync.RWMutex
	tree  tree
	count int
	// waits bounds how often a reader waits for an announcement.
	waits *rate.Limiter
}

// NewTable returns a Table that wants each family from its first read.
func NewTable(tier string, rules Rules) *Table {
	const waitsPerSecond, waitsAtOnce = 5, 40
	return &Table{
		tier: tier, rules: rules, seed: maphash.MakeSeed(), Changed: make(chan struct{}, 1),
		waits: rate.NewLimiter(waitsPerSecond, waitsAtOnce),
	}
}

// Known returns the family of a key, or nil if it has never been read or must not be held.
func (t *Table) Known(db int, key string) *Family {
	if !t.rules.allow(key) {
		return nil
	}
	s := shapeOf(db, key)
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n := t.tree.root.find(&s); n != nil {
		return n.family
	}
	return nil
}

// Of is Known for a key that is being read, and so starts a family if need be.
func (t *Table) Of(db int, key string) *Family {
	f := t.Known(db, key)
	if f == nil && t.rules.allow(key) {
		return t.start(db, key)
	}
	if f != nil && !f.several.Load() && maphash.String(t.seed, key) != f.firstKey {
		f.several.Store(true)
	}
	return f
}

func (t *Table) start(db int, key string) *Family {
	s := shapeOf(db, key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.count == maxFamilies {
		return nil
	}
	n, ended := t.tree.grow(&s)
	for _, f := range ended {
		f.ended, f.pattern = true, ""
		f.heldSince.Store(0)
	}
	if n.family == nil {
		n.family = &Family{Index: uint16(t.count), firstKey: maphash.String(t.seed, key), pattern: patternOf(key)}
		n.family.Awaited.Store(t.waits.Allow())
		t.byIndex[t.count].Store(n.family)
		t.count++
		t.noteChange()
	}
	return n.family
}

func (t *Table) noteChange() {
	select {
	case t.Changed <- struct{}{}:
	default:
	}
}

// HoldsAny reports whether any family is held, or is about to be.
func (t *Table) HoldsAny() bool { return t.holdsAny.Load() }

// TakeUps is a moment for HeldAt.
func (t *Table) TakeUps() uint64 { return t.takeUps.Load() }

// HeldAt reports whether a family has been held from a moment until now. A copy that was found in between is current:
// one from a time when its family was not held may lack a change that had no barrier.
func (t *Table) HeldAt(index uint16, moment uint64) bool {
	since := t.byIndex[index].Load().heldSince.Load()
	return since != 0 && since <= moment
}

// Draft is a Note that is still to be announced.
type Draft struct {
	Note string
	// added are the families in it that are not held yet.
	added []*Family
}

// Draft stops holding the families that do not pay, and names those that do. One call must end before the next.
func (t *Table) Draft() (d Draft) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	anyPays := t.all.pays()
	wanted := t.tree.root.marked(func(f *Family) bool {
		if !anyPays || !f.account.pays() {
			f.heldSince.Store(0)
			return false
		}
		if !f.Held() {
			d.added = append(d.added, f)
		}
		return true
	})
	note, _ := json.Marshal(Note{Format: noteFormat, Tier: t.tier, Rules: t.rules, Tree: wanted}) // it cannot fail
	d.Note = string(note)
	t.holdsAny.Store(wanted != nil)
	return d
}

// TakeUp holds the families of the last Draft. Every writer must know of that by now, and the pod of every change
// from before they did.
func (t *Table) TakeUp(d Draft) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, f := range d.added {
		if !f.ended {
			f.heldSince.Store(t.takeUps.Add(1))
		}
	}
}
