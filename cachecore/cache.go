package cachecore

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/batch"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Cache is safe for concurrent use. A lifetime of zero, wherever one is asked for, never expires.
type Cache[V any] struct {
	options Options[V]
	stack[V]
	channel       *channel.Channel
	announcements *batch.Batcher[string, error]

	clock        clock
	keys         keyTable[V]
	revocations  revocations
	updating     updateLocks
	defaultTerms *terms

	waiters, flights, loads, leases atomic.Int64
	counters                        counters

	closed   atomic.Bool
	life     context.Context
	stop     context.CancelCauseFunc
	spawning sync.RWMutex
	workers  sync.WaitGroup
}

// New builds a cache, which the caller must Close. With a channel it waits for the first attempt
// to join, but a Redis that is down is no error: the cache connects when it can.
func New[V any](options Options[V]) (*Cache[V], error) {
	if err := options.complete(); err != nil {
		return nil, err
	}
	c := &Cache[V]{options: options, clock: clock{started: time.Now()}, counters: newCounters(), revocations: newRevocations()}
	c.defaultTerms = &terms{windows: record.Windows{
		WhileRevalidate: options.Herd.StaleWhileRevalidate, IfError: options.Herd.StaleIfError,
	}}
	c.keys.init()
	c.updating.init()
	if err := c.buildStack(); err != nil {
		return nil, err
	}
	c.life, c.stop = context.WithCancelCause(context.Background())
	c.joinChannel()
	return c, nil
}

// Close ends the flights under way with [ErrClosed], frees their leases and leaves the channel.
// It cancels the context of running loaders, but does not wait for them. It may be called again.
func (c *Cache[V]) Close() error {
	c.spawning.Lock()
	wasClosed := c.closed.Swap(true)
	c.spawning.Unlock()
	if wasClosed {
		return nil
	}
	c.stop(ErrClosed)
	c.workers.Wait()
	if c.channel != nil {
		c.channel.Close()
	}
	c.dropAll()
	c.closeStack()
	return nil
}

// spawn runs work in a goroutine that Close waits for, or right here once the cache is closed.
func (c *Cache[V]) spawn(work func()) {
	c.spawning.RLock()
	closed := c.closed.Load()
	if !closed {
		c.workers.Go(work)
	}
	c.spawning.RUnlock()
	if closed {
		work()
	}
}

// untilClosed returns a context that also ends at Close, and after a timeout with the given cause.
func (c *Cache[V]) untilClosed(parent context.Context, timeout time.Duration, cause error) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(parent)
	if c.closed.Load() {
		cancel(ErrClosed)
	}
	unhook := context.AfterFunc(c.life, func() { cancel(ErrClosed) })
	ctx, stopTimer := context.WithTimeoutCause(ctx, timeout, cause)
	return ctx, func() {
		unhook()
		stopTimer()
		cancel(nil)
	}
}

func (c *Cache[V]) now() instant { return c.clock.now() }

// check refuses a closed cache, a negative lifetime and bad keys.
func (c *Cache[V]) check(lifetime time.Duration, keys ...string) error {
	if c.closed.Load() {
		return ErrClosed
	}
	if lifetime < 0 {
		return fmt.Errorf("%w: %s", ErrInvalidLifetime, lifetime)
	}
	for _, key := range keys {
		if key == "" || len(key) > c.options.MaxKeySize {
			return fmt.Errorf("%w: it has %d bytes, and must have 1 to %d", ErrInvalidKey, len(key), c.options.MaxKeySize)
		}
	}
	return nil
}

// admit takes one of limit places, which the caller gives back by subtracting one.
func (c *Cache[V]) admit(taken *atomic.Int64, limit int, what string) error {
	if taken.Add(1) > int64(limit) {
		taken.Add(-1)
		c.counters.refusals.Inc()
		return fmt.Errorf("%w: the limit of %d %s is reached", ErrOverloaded, limit, what)
	}
	return nil
}
