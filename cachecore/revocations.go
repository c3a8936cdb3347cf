package cachecore

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// revocations is this process's tag ledger. Invalidating a tag notes the clock and touches no
// entry; a read compares that with the entry's birth.
type revocations struct {
	// latest is the last revocation of any kind. Most reads need look no further.
	latest  atomic.Uint64
	cleared atomic.Uint64
	// floor stands for every tag that was forgotten to keep the ledger bounded.
	floor   atomic.Uint64
	tags    *xsync.Map[string, uint64]
	writing sync.Mutex
}

func newRevocations() revocations { return revocations{tags: xsync.NewMap[string, uint64]()} }

// covers reports whether something born with these tags has been revoked since. It takes no lock.
func (r *revocations) covers(born uint64, tags []string) bool {
	if r.latest.Load() < born {
		return false
	}
	for _, tag := range tags {
		if at, _ := r.tags.Load(tag); at > born {
			return true
		}
	}
	// The floor is read after the tags, because it rises before they are forgotten.
	return r.cleared.Load() > born || len(tags) > 0 && r.floor.Load() > born
}

func (r *revocations) revokeAll(clock *atomic.Uint64) {
	r.writing.Lock()
	defer r.writing.Unlock()
	at := clock.Add(1)
	r.cleared.Store(at)
	r.latest.Store(at)
}

func (r *revocations) revokeTags(clock *atomic.Uint64, tags []string) {
	r.writing.Lock()
	defer r.writing.Unlock()
	at := clock.Add(1)
	for _, tag := range tags {
		r.tags.Store(tag, at)
	}
	r.latest.Store(at)
	if r.tags.Size() > 2*redisstore.RememberedTags {
		r.forgetOldest()
	}
}

func (r *revocations) forgetOldest() {
	var clocks []uint64
	for _, at := range r.tags.Range {
		clocks = append(clocks, at)
	}
	slices.Sort(clocks)
	floor := clocks[len(clocks)-redisstore.RememberedTags-1]
	r.floor.Store(floor)
	for tag, at := range r.tags.Range {
		if at <= floor {
			r.tags.Delete(tag)
		}
	}
}
