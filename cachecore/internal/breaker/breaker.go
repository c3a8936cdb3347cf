// Package breaker keeps callers from waiting for a server that has failed. It probes the server in
// the background, which is why it is not gobreaker: there, callers are the probes.
package breaker

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/life"
)

// ErrOpen is a call that was not made, because the server has not answered since it last failed.
var ErrOpen = errors.New("not tried, because the server is failing")

const (
	probeInterval = 250 * time.Millisecond
	// lastChance is how long a call that has no other way waits for the probe of a server that hangs.
	lastChance = 50 * time.Millisecond
)

// Breaker judges one server, or one custom level. A failure opens it, and the first success closes it.
// It alone holds calls back. What else tracks health only reports.
type Breaker struct {
	life    *life.Span
	clock   *clock.Clock
	timeout time.Duration

	lastSuccess clock.Atomic
	outage      atomic.Pointer[outage]
}

type outage struct {
	// One failure may be one connection's. So callers wait for the first probe, until doubtEnds.
	doubtEnds     clock.Instant
	probed, ended chan struct{}
	latest        atomic.Pointer[failure]
}

type failure struct {
	cause error
	hung  bool
}

// New returns a closed Breaker for calls that take at most timeout.
func New(span *life.Span, c *clock.Clock, timeout time.Duration) *Breaker {
	b := &Breaker{life: span, clock: c, timeout: timeout}
	b.lastSuccess.Store(-1)
	return b
}

// Open reports whether the server has failed, and not answered since.
func (b *Breaker) Open() bool { return b.outage.Load() != nil }

// Allow returns ErrOpen for a call that should not be made. One that is required, since its caller
// has no other way, is refused only while it would hang.
func (b *Breaker) Allow(ctx context.Context, required bool) error {
	o := b.outage.Load()
	if o == nil || required && !o.latest.Load().hung {
		return nil
	}
	patience, verdict := o.doubtEnds-b.clock.Now(), o.probed
	if required {
		patience, verdict = max(patience, lastChance), o.ended
	}
	if patience > 0 {
		timer := time.NewTimer(patience)
		defer timer.Stop()
		select {
		case <-verdict:
		case <-o.ended:
		case <-timer.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	if b.outage.Load() != o {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrOpen, o.latest.Load().cause)
}

// Succeeded notes that the server has answered.
func (b *Breaker) Succeeded() {
	b.lastSuccess.Store(b.clock.Now())
	if o := b.outage.Load(); o != nil && b.outage.CompareAndSwap(o, nil) {
		close(o.ended)
	}
}

// Failed notes the failure of a call that began at sent. Unless other calls have been getting
// answers meanwhile, the breaker opens, and repeats probe until that succeeds.
func (b *Breaker) Failed(sent clock.Instant, cause error, probe func(context.Context) error) {
	now := b.clock.Now()
	if b.Open() || b.lastSuccess.Load() > (sent+now)/2 {
		return
	}
	o := &outage{doubtEnds: now + b.timeout/8, probed: make(chan struct{}), ended: make(chan struct{})}
	o.latest.Store(b.failure(sent, cause))
	if b.outage.CompareAndSwap(nil, o) {
		b.life.TryGo(func() { b.probeUntilEnded(o, probe) })
	}
}

func (b *Breaker) failure(sent clock.Instant, cause error) *failure {
	return &failure{cause: cause, hung: b.clock.Now()-sent >= b.timeout/2}
}

func (b *Breaker) probeUntilEnded(o *outage, probe func(context.Context) error) {
	for first := true; b.outage.Load() == o; first = false {
		sent := b.clock.Now()
		ctx, cancel := context.WithTimeout(b.life.Context(), b.timeout)
		err := probe(ctx)
		cancel()
		if err == nil {
			b.Succeeded()
			return
		}
		o.latest.Store(b.failure(sent, err))
		if first {
			close(o.probed)
		}
		if life.Sleep(b.life.Context(), sent+probeInterval-b.clock.Now()) != nil {
			return
		}
	}
}
