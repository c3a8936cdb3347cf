package cachecore

import (
	"context"
	"time"
)

// Bound is a cache with one loader: key in, value out.
type Bound[V any] struct {
	cache    *Cache[V]
	load     Loader[V]
	lifetime time.Duration
}

// Bind ties a loader and a lifetime to the cache.
func (c *Cache[V]) Bind(load Loader[V], lifetime time.Duration) (*Bound[V], error) {
	if err := c.checkLoad(load == nil, lifetime); err != nil {
		return nil, err
	}
	return &Bound[V]{cache: c, load: load, lifetime: lifetime}, nil
}

// Get is [Cache.GetSet] with the bound loader.
func (b *Bound[V]) Get(ctx context.Context, key string) (V, error) {
	return b.cache.GetSet(ctx, key, b.load, b.lifetime)
}

// Callback returns at once, and calls done with the result of Get in another goroutine.
func (b *Bound[V]) Callback(ctx context.Context, key string, done func(V, error)) {
	go func() { done(b.Get(ctx, key)) }()
}

// Future returns at once, with the result of Get to come.
func (b *Bound[V]) Future(ctx context.Context, key string) *Future[V] {
	f := &Future[V]{done: make(chan struct{})}
	b.Callback(ctx, key, func(value V, err error) {
		f.value, f.err = value, err
		close(f.done)
	})
	return f
}

// Future is a result to come.
type Future[V any] struct {
	done  chan struct{}
	value V
	err   error
}

// Done is closed when Wait would not block.
func (f *Future[V]) Done() <-chan struct{} { return f.done }

// Wait returns the result. The context given to [Bound.Future] bounds it.
func (f *Future[V]) Wait() (V, error) {
	<-f.done
	return f.value, f.err
}
