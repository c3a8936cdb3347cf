package flight

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
)

// validity is what is known of invalidations during a flight.
type validity struct {
	proof proof
	// asOf is a tick before which no invalidation of the result had returned.
	asOf clock.Instant
	// loadBegan is a tick from before the load behind the result began.
	loadBegan  clock.Instant
	tagRevoked bool
}

// proof is how far a level that all processes use has confirmed a result.
type proof uint8

const (
	// unconfirmed involved no such level.
	unconfirmed proof = iota
	// confirmed holds as of asOf.
	confirmed
	// leaseLost is confirmed, but an invalidation has come since.
	leaseLost
	// bypassed had to go on without such a level, and so counts only from the flight's birth.
	bypassed
	// predated is the outcome of a load that ended before the flight was born, so its fence says nothing.
	predated
)

func (v *validity) confirm(asOf clock.Instant) {
	if v.proof <= confirmed {
		v.proof, v.asOf = confirmed, asOf
	}
}

// ChannelMode is how a process learns of the invalidations of others.
type ChannelMode struct {
	HasChannel, Receives, Eventual bool
	MaxStaleness                   time.Duration
}

// caller is what was true when a call began. Whatever was invalidated by then, it must not be handed.
type caller struct {
	goal                 Goal
	born, lastRevocation clock.Instant
	trusted              bool
}

// mayHave reports whether no invalidation of a result can have returned before the call began. One in
// this process breaks the flight's fence, so that nobody joins it, as does one that the channel brings.
// That leaves tags, which are known only after the load, and processes that this one did not hear.
func (h ChannelMode) mayHave(who caller, born clock.Instant, v validity) bool {
	switch {
	case who.goal == Replaced && who.born > v.loadBegan:
		return false
	case v.proof == predated:
		return who.born <= v.asOf
	case who.born < born:
		return true
	case v.tagRevoked && who.lastRevocation > born:
		return false
	case v.proof == confirmed || v.proof == leaseLost:
		return who.born <= v.asOf || who.trusted && !h.Eventual
	case !h.HasChannel || who.trusted || !h.Receives && v.proof != bypassed:
		return true
	default:
		return who.born-born < h.MaxStaleness
	}
}
