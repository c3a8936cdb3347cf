// Package limit counts what is under way, and refuses more than a bound.
package limit

import (
	"fmt"
	"sync/atomic"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
)

// Limit is a number of places.
type Limit struct {
	places   int64
	what     string
	taken    atomic.Int64
	refusals atomic.Uint64
}

// New returns a Limit. what names its places in an error.
func New(places int, what string) *Limit { return &Limit{places: int64(places), what: what} }

// Enter takes a place, which the caller must Leave, or returns ErrOverloaded.
func (l *Limit) Enter() error {
	if l.taken.Add(1) > l.places {
		l.taken.Add(-1)
		l.refusals.Add(1)
		return fmt.Errorf("%w: the limit of %d %s is reached", errs.ErrOverloaded, l.places, l.what)
	}
	return nil
}

// Force takes a place even past the limit.
func (l *Limit) Force() { l.taken.Add(1) }

// Leave gives a place back.
func (l *Limit) Leave() { l.taken.Add(-1) }

// Taken is the places in use.
func (l *Limit) Taken() int { return int(l.taken.Load()) }

// Refusals is how often Enter has failed.
func (l *Limit) Refusals() uint64 { return l.refusals.Load() }
