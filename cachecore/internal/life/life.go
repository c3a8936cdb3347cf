// Package life ties goroutines and contexts to the time until a cache is closed.
package life

import (
	"context"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
)

// Span is work that ends together.
type Span struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	spawning sync.RWMutex
	workers  sync.WaitGroup
}

// Begin returns a Span, which the caller must End.
func Begin() *Span {
	s := &Span{}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	return s
}

// Context ends with the span, for the cause ErrClosed.
func (s *Span) Context() context.Context { return s.ctx }

// End cancels the span's contexts, and waits for its goroutines.
func (s *Span) End() {
	s.spawning.Lock()
	s.cancel(errs.ErrClosed)
	s.spawning.Unlock()
	s.workers.Wait()
}

// TryGo runs work in a goroutine that End waits for. It reports false if the span has ended.
func (s *Span) TryGo(work func()) bool {
	s.spawning.RLock()
	defer s.spawning.RUnlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.workers.Go(work)
	return true
}

// Go is TryGo, but runs work right here if the span has ended.
func (s *Span) Go(work func()) {
	if !s.TryGo(work) {
		work()
	}
}

// Within returns a context that also ends with the span.
func (s *Span) Within(parent context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(parent)
	if s.ctx.Err() != nil {
		cancel(errs.ErrClosed)
	}
	unhook := context.AfterFunc(s.ctx, func() { cancel(errs.ErrClosed) })
	return ctx, func() {
		unhook()
		cancel(nil)
	}
}

// WithTimeout is Within, for a context that also ends after a timeout with the given cause.
func (s *Span) WithTimeout(parent context.Context, timeout time.Duration, cause error) (context.Context, func()) {
	if parent.Done() == nil { // as for every load
		return context.WithTimeoutCause(withValues{s.ctx, parent}, timeout, cause)
	}
	ctx, cancel := s.Within(parent)
	ctx, stopTimer := context.WithTimeoutCause(ctx, timeout, cause)
	return ctx, func() {
		stopTimer()
		cancel()
	}
}

// withValues ends with a span's own context, whose only value is that by which package context finds its cause.
type withValues struct {
	context.Context
	values context.Context
}

func (c withValues) Value(key any) any {
	if own := c.Context.Value(key); own != nil {
		return own
	}
	return c.values.Value(key)
}

// Sleep returns after d, or sooner with the cause that ended ctx.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}
