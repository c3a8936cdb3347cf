package flight

import (
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
)

const (
	longestBackoff = 10 * time.Second
	// A key's failures are forgotten once it has not been tried for this long.
	failuresLast = time.Minute
	maxBackoffs  = 100_000
	sweepEvery   = time.Second
)

// backoffs remembers the keys whose loads fail while a stored value is served, so that the origin
// is not asked again at every read.
type backoffs struct {
	clock *clock.Clock
	first time.Duration
	// size spares the loads of a healthy origin the lock.
	size atomic.Int64

	mu    sync.Mutex
	keys  map[string]failures
	swept clock.Instant
}

type failures struct {
	last error
	// No load is tried before until. pause is the wait after the next failure.
	until clock.Instant
	pause time.Duration
}

func newBackoffs(c *clock.Clock, first time.Duration) *backoffs {
	return &backoffs{clock: c, first: first, keys: map[string]failures{}}
}

// pending returns the last error of a key that is not to be loaded yet.
func (b *backoffs) pending(key string) error {
	if b.size.Load() == 0 {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if f := b.keys[key]; b.clock.Now() < f.until {
		return f.last
	}
	return nil
}

// failed lets one more attempt follow a first failure at once, as it does for waiters.
func (b *backoffs) failed(key string, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.sweep()
	f, known := b.keys[key]
	if !known && len(b.keys) >= maxBackoffs {
		return
	}
	wait := f.pause/2 + rand.N(f.pause/2+1)
	next := max(min(2*f.pause, longestBackoff), b.first)
	b.keys[key] = failures{last: err, until: clock.Later(b.clock.Now(), wait), pause: next}
}

func (b *backoffs) forget(key string) {
	if b.size.Load() == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.keys, key)
	b.sweep()
}

func (b *backoffs) sweep() {
	if now := b.clock.Now(); now-b.swept > sweepEvery {
		b.swept = now
		maps.DeleteFunc(b.keys, func(_ string, f failures) bool { return now-f.until > failuresLast })
	}
	b.size.Store(int64(len(b.keys)))
}
