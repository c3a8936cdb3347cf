package cachecore

import (
	"math"
	"sync/atomic"
	"time"
)

// instant is monotonic time since the cache was made. No wall clock is ever compared.
type instant = time.Duration

const never instant = math.MaxInt64

func later(t instant, d time.Duration) instant {
	if t > never-d {
		return never
	}
	return t + d
}

// clock tells the time, and orders this process's calls, flights and invalidations.
type clock struct {
	started time.Time
	ticked  atomicInstant
}

func (c *clock) now() instant { return time.Since(c.started) }

// tick is now, but later than every earlier tick. Where time ties, it runs a few nanoseconds ahead.
func (c *clock) tick() instant {
	now := c.now()
	for {
		last := c.lastTick()
		if next := max(now, last+1); c.ticked.nanoseconds.CompareAndSwap(int64(last), int64(next)) {
			return next
		}
	}
}

func (c *clock) lastTick() instant { return c.ticked.load() }

type atomicInstant struct{ nanoseconds atomic.Int64 }

func (a *atomicInstant) load() instant   { return instant(a.nanoseconds.Load()) }
func (a *atomicInstant) store(t instant) { a.nanoseconds.Store(int64(t)) }
