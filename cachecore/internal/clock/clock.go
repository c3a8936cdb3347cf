// Package clock tells the time, and orders one process's calls, flights and invalidations.
package clock

import (
	"math"
	"sync/atomic"
	"time"
)

// Instant is monotonic time since a Clock was made.
type Instant = time.Duration

// Never is later than any other Instant.
const Never Instant = math.MaxInt64

// Later returns the instant d after t, or Never.
func Later(t Instant, d time.Duration) Instant {
	if t > Never-d {
		return Never
	}
	return t + d
}

// Clock is safe for concurrent use.
type Clock struct {
	started time.Time
	// Every hit reads started, so it must not share a cache line with what every miss writes.
	_      [64]byte
	ticked Atomic
}

// New returns a Clock that starts at zero.
func New() *Clock { return &Clock{started: time.Now()} }

// Now is the time.
func (c *Clock) Now() Instant { return time.Since(c.started) }

// Tick is Now, but later than every earlier tick. Where time ties, it runs a few nanoseconds ahead.
func (c *Clock) Tick() Instant {
	now := c.Now()
	for {
		last := c.LastTick()
		if next := max(now, last+1); c.ticked.nanoseconds.CompareAndSwap(int64(last), int64(next)) {
			return next
		}
	}
}

// LastTick is the latest result of Tick.
func (c *Clock) LastTick() Instant { return c.ticked.Load() }

// Atomic is an Instant that is read and written without a lock.
type Atomic struct{ nanoseconds atomic.Int64 }

// Load returns the instant.
func (a *Atomic) Load() Instant { return Instant(a.nanoseconds.Load()) }

// Store sets the instant.
func (a *Atomic) Store(t Instant) { a.nanoseconds.Store(int64(t)) }
