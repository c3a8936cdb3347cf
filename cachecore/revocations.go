package cachecore

import (
	"slices"
	"sync"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// revocations is this process's tag ledger. Invalidating a tag notes a tick and touches no
// entry; a read compares that with the entry's birth.
type revocations struct {
	// latest is the last revocation of any kind. Most reads need look no further.
	latest  atomicInstant
	cleared atomicInstant
	// floor stands for every tag that was forgotten to keep the ledger bounded.
	floor   atomicInstant
	tags    *xsync.Map[string, instant]
	writing sync.Mutex
}

func newRevocations() revocations { return revocations{tags: xsync.NewMap[string, instant]()} }

// covers reports whether something born with these tags has been revoked since. It takes no lock.
func (r *revocations) covers(born instant, tags []string) bool {
	if r.latest.load() < born {
		return false
	}
	for _, tag := range tags {
		if at, _ := r.tags.Load(tag); at > born {
			return true
		}
	}
	// The floor is read after the tags, because it rises before they are forgotten.
	return r.cleared.load() > born || len(tags) > 0 && r.floor.load() > born
}

func (r *revocations) revokeAll(clock *clock) {
	r.writing.Lock()
	defer r.writing.Unlock()
	at := clock.tick()
	r.cleared.store(at)
	r.latest.store(at)
}

func (r *revocations) revokeTags(clock *clock, tags []string) {
	r.writing.Lock()
	defer r.writing.Unlock()
	at := clock.tick()
	for _, tag := range tags {
		r.tags.Store(tag, at)
	}
	r.latest.store(at)
	if r.tags.Size() > 2*redisstore.RememberedTags {
		r.forgetOldest()
	}
}

func (r *revocations) forgetOldest() {
	var ticks []instant
	for _, at := range r.tags.Range {
		ticks = append(ticks, at)
	}
	slices.Sort(ticks)
	floor := ticks[len(ticks)-redisstore.RememberedTags-1]
	r.floor.store(floor)
	for tag, at := range r.tags.Range {
		if at <= floor {
			r.tags.Delete(tag)
		}
	}
}
