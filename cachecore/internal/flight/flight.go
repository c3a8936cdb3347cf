package flight

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// Goal is the kind of stored entry that ends a search. Each is harder to meet than the one before.
type Goal uint8

// The goals.
const (
	Fresh Goal = iota
	// Servable is fresh, or stale while it is revalidated.
	Servable
	// renewed is not yet due for a refresh.
	renewed
	// Replaced is a forced refresh, which no stored entry ends.
	Replaced
	// standingIn is fresh, or stale within either window. Only a look has it, so it is not in that order.
	standingIn
)

// Request is what the flights of one call have in common. With no Load they only look.
type Request[V any] struct {
	Goal Goal
	Load Loader[V]
	// Quiet leaves no trace: no backfill, no sliding and no counts.
	Quiet bool
	// Renewals, unless nil, gathers the background loads of all the requests that have it.
	Renewals *Renewals[V]

	ctx context.Context
}

// state is where a flight is in its life.
//
//	searching <-> awaitingLease -> awaited | absentElsewhere | failed
//	    |-> found | missed | failed | postponed
//	    '-> loading -> loaded | failed
//
// As the flight finishes, failed and postponed become stale if an expired value may stand in.
type state uint8

const (
	searching state = iota
	awaitingLease
	loading

	// missed is a look that found nothing.
	missed
	// failed has an error.
	failed
	// postponed did not call the loader, because that has been failing. It has the last error.
	postponed

	// The states from here on have an entry.
	found
	// awaited was stored by the load of another process.
	awaited
	// absentElsewhere is nil or not found, as the load of another process has just learnt.
	absentElsewhere
	// loaded has an error too if the entry could not be stored.
	loaded
	// stale has the error that it stands in for.
	stale
)

func (s state) hasEntry() bool { return s >= found }

// flight is the search for one key. One goroutine at a time owns it, and waiters read it once done is closed.
type flight[V any] struct {
	fence fence.Fence
	goal  Goal
	state state
	// token starts the token of each lease. claims are by depth, and nil with no Redis level.
	token  string
	claims []claim[V]
	// previous is the newest entry that was skipped, or nil.
	previous *previous[V]
	// basis is the entry that the loader may build on, or nil. What it builds is stored for every process,
	// so once the flight has a lease, this is only an entry that was valid under that lease.
	basis *previous[V]
	// failedBefore, unless zero, is the tick at which an earlier load for this flight's waiters had failed.
	failedBefore clock.Instant

	result[V]
	validity

	done chan struct{}
	// outwaited is set once a caller has left at the soft timeout, so that a failure may reach nobody.
	outwaited atomic.Bool
	// gatheredBy is set for a renewal that waits for others before it starts.
	gatheredBy *Renewals[V]
	// This flight's unsatisfied waiters share next, or if they refresh, nextRefresh. The table's lock guards both.
	next, nextRefresh *flight[V]
}

type previous[V any] struct {
	entry.Entry[V]
	depth int
	// record is set if it is from a Redis level.
	record *record.Record
}

type result[V any] struct {
	entry entry.Entry[V]
	// depth is where entry was found, or past the levels if it was loaded.
	depth int
	err   error
	// storable lets the nearer levels keep entry. External ones do only if it came with a record:
	// a level of this process's own may hold what it has not yet heard to be invalid.
	storable bool
	encoded  entry.Encoded[V]
	// outcome is what waiters in other processes are told, if anything.
	outcome redisstore.State
}

// claim is a flight's standing at one Redis level.
type claim[V any] struct {
	// token is that of the lease, if the flight holds it.
	token string
	stamp record.Stamp
	// rejected is the digest of the entry that was skipped here, and skipped is that entry if it decodes.
	rejected string
	skipped  *previous[V]
	// heldUntil is when another's lease runs out.
	heldUntil time.Time
	// The outcome of a load after since is accepted. latest is what the next flight starts from.
	since, latest serverTime
}

// serverTime is a reading of a server's clock that was asked for after the tick.
type serverTime struct {
	at   redisstore.Time
	tick clock.Instant
}

func (f *flight[V]) end(s state, err error) { f.state, f.err = s, err }

// offer ends the search with e and returns nil, or else skips e.
func (f *flight[V]) offer(
	e entry.Entry[V], depth int, now clock.Instant, refreshAhead time.Duration,
) (skipped *previous[V]) {
	var suits bool
	switch f.goal {
	case Fresh:
		suits = now < e.FreshUntil
	case Servable:
		suits = now < clock.Later(e.FreshUntil, e.Windows.WhileRevalidate)
	case renewed:
		suits = !e.Due(now, refreshAhead)
	case standingIn:
		suits = now < clock.Later(e.FreshUntil, max(e.Windows.WhileRevalidate, e.Windows.IfError))
	case Replaced:
	}
	if suits {
		f.accept(found, e, depth)
		return nil
	}
	skipped = &previous[V]{Entry: e, depth: depth}
	if f.previous == nil || e.FreshUntil >= f.previous.FreshUntil {
		f.previous = skipped
	}
	if !slices.ContainsFunc(f.claims, func(c claim[V]) bool { return c.token != "" }) {
		f.basis = f.previous
	}
	return skipped
}

func (f *flight[V]) accept(s state, e entry.Entry[V], depth int) {
	f.state, f.entry, f.depth, f.storable = s, e, depth, true
}
