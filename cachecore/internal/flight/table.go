package flight

import (
	"errors"
	"hash/maphash"
	"sync"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/limit"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

const stripeCount = 128

// table has the flight that a caller of each key may join.
type table[V any] struct {
	fences *fence.Table
	limit  *limit.Limit
	// claims is the depth of the stack, or zero if it has no Redis level.
	claims  int
	seed    maphash.Seed
	stripes [stripeCount]stripe[V]
}

type stripe[V any] struct {
	sync.Mutex
	flights map[string]*flight[V]
}

func newTable[V any](fences *fence.Table, places *limit.Limit, claims int) *table[V] {
	t := &table[V]{fences: fences, limit: places, claims: claims, seed: maphash.MakeSeed()}
	for i := range t.stripes {
		t.stripes[i].flights = map[string]*flight[V]{}
	}
	return t
}

func (t *table[V]) lock(key string) *stripe[V] {
	s := &t.stripes[maphash.String(t.seed, key)%stripeCount]
	s.Lock()
	return s
}

// unlisted returns a flight that nobody can join.
func (t *table[V]) unlisted(key string, goal Goal) *flight[V] {
	f := &flight[V]{fence: t.fences.Raise(key), goal: goal}
	if t.claims > 0 {
		f.claims = make([]claim[V], t.claims)
	}
	return f
}

// join returns a flight for a caller, and whether it is new, so that the caller must run it. All who
// come from one flight get the same next one, even if that has ended before the slowest of them wakes.
func (t *table[V]) join(key string, goal Goal, from *flight[V]) (f *flight[V], isNew bool, err error) {
	s := t.lock(key)
	defer s.Unlock()
	var next **flight[V]
	if from != nil {
		next = &from.next
		if goal == Replaced {
			next = &from.nextRefresh
		}
		if *next != nil {
			return *next, false, nil
		}
	}
	f = s.flights[key]
	if isNew = !f.suits(goal, from) || f.fence.Broken(); isNew {
		if f, err = t.start(s, key, goal); err != nil {
			return nil, false, err
		}
		f.inherit(from)
	}
	if next != nil {
		*next = f
	}
	return f, isNew, nil
}

// suits reports whether a caller may join the flight, which may be nil.
func (f *flight[V]) suits(goal Goal, from *flight[V]) bool {
	switch {
	case f == nil:
		return false
	case goal == Replaced:
		return f.goal == Replaced
	default:
		return f.goal != Replaced || from == nil || !from.failedAsWrite()
	}
}

// failedAsWrite reports a refresh that failed for a level or the channel. A read could have gone on without them.
func (f *flight[V]) failedAsWrite() bool {
	return f.goal == Replaced && errors.Is(f.err, errs.ErrUnavailable)
}

func (t *table[V]) start(s *stripe[V], key string, goal Goal) (*flight[V], error) {
	if err := t.limit.Enter(); err != nil {
		return nil, err
	}
	if goal == Replaced { // an ordinary flight may bring the very value that is to be replaced
		t.fences.Break(key, fence.RevokedLease{}, nil)
	}
	f := t.unlisted(key, goal)
	f.done, s.flights[key] = make(chan struct{}), f
	return f, nil
}

// inherit lets a flight share what other processes have loaded since the one before it.
func (f *flight[V]) inherit(from *flight[V]) {
	if from == nil {
		return
	}
	if from.state == failed && !from.failedAsWrite() {
		f.failedBefore = f.fence.Born
	}
	for depth, c := range from.claims {
		f.claims[depth].since = c.latest
	}
}

// remove takes a flight off the table. With renew, it returns the background flight that has taken the place.
func (t *table[V]) remove(f *flight[V], renew bool, gatheredBy *Renewals[V]) (renewal *flight[V]) {
	key := f.fence.Key
	s := t.lock(key)
	defer s.Unlock()
	if s.flights[key] != f {
		return nil
	}
	delete(s.flights, key)
	if renew && !f.fence.Broken() {
		renewal, _ = t.start(s, key, renewed) // at the limit, a later read tries again
	}
	if renewal != nil {
		renewal.gatheredBy = gatheredBy
	}
	return renewal
}

// lease is the flight's claim on its key. The token is made when it is first needed.
func (f *flight[V]) lease() redisstore.Lease {
	if f.token == "" {
		f.token = redisstore.NewToken(f.goal == Replaced)
	}
	return redisstore.Lease{Key: f.fence.Key, Token: f.token}
}
