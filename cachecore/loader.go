package cachecore

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"
	"go.opentelemetry.io/otel/codes"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Loader makes the value of one key, or returns [ErrNotFound]. Its context has the values of the
// caller's, but outlives it: it ends at [HerdOptions.LoadTimeout] or Close, and otherwise once the
// result is in the Redis levels.
type Loader[V any] func(ctx context.Context, load *Load[V]) (V, error)

// BatchLoader makes the values of several keys. A key that it leaves out is not found.
type BatchLoader[V any] func(ctx context.Context, loads []*Load[V]) (map[string]V, error)

// Load is one key to load. The loader may change how its result is stored.
type Load[V any] struct {
	Key string
	// Previous is the expired value that this load replaces, or nil. It is never an invalidated one.
	Previous *V

	// Lifetime starts as the one that the caller gave.
	Lifetime time.Duration
	// Tags are for [Cache.InvalidateTag]: at most 128, of up to 256 bytes.
	Tags []string
	// NoStore hands the result to the flight's waiters only.
	NoStore bool
	// Fixed keeps sliding expiry from extending the lifetime.
	Fixed bool
	// StaleWhileRevalidate and StaleIfError start as those of [HerdOptions].
	StaleWhileRevalidate, StaleIfError time.Duration
	// KeepExpired holds the value this long after it expired, to be the next load's Previous.
	KeepExpired time.Duration
}

func (load Loader[V]) batch() BatchLoader[V] {
	return func(ctx context.Context, loads []*Load[V]) (map[string]V, error) {
		key := loads[0].Key
		value, err := load(ctx, loads[0])
		return map[string]V{key: value}, err
	}
}

// harvest is what one load brought.
type harvest[V any] struct {
	loads  []*Load[V]
	values map[string]V
	err    error
}

// load makes one load for all flights, and lands them.
func (c *Cache[V]) load(t *trip[V], flights []*flight[V]) {
	timeout := c.options.Herd.LoadTimeout
	ctx, cancel := c.untilClosed(t.ctx, timeout, fmt.Errorf("%w after %s", ErrLoadTimeout, timeout))
	h := c.runLoader(ctx, t, flights)
	if errors.Is(h.err, ErrNotFound) {
		h.values, h.err = nil, nil
	}
	for i, f := range flights {
		f.depth, f.err = len(c.levels), h.err
		if h.err == nil {
			f.err = c.reap(f, h.loads[i], h.values)
		}
	}
	c.settleAll(t, flights)
	cancel()
	c.arrive(t, flights)
}

func (c *Cache[V]) reap(f *flight[V], load *Load[V], values map[string]V) (err error) {
	value, found := values[f.key]
	kind, lifetime := record.Value, load.Lifetime
	t := terms{tags: load.Tags, fixed: load.Fixed, windows: record.Windows{
		WhileRevalidate: load.StaleWhileRevalidate, IfError: load.StaleIfError, Keep: load.KeepExpired,
	}}
	if !found || isNil(value) {
		kind, lifetime, t.windows, t.fixed = record.NotFound, c.options.Herd.NegativeTTL, record.Windows{}, true
		if found {
			kind = record.Nil
		}
	}
	f.found = true
	f.storable = !load.NoStore && len(c.levels) > 0 && (kind == record.Value || lifetime > 0)
	if !f.storable {
		f.entry = entry[V]{value: value, kind: kind, terms: &t, freshUntil: never}
	} else if f.entry, f.record, err = c.newEntry(f.key, value, kind, c.jitter(lifetime), t); err != nil {
		f.found, f.storable = false, false
	}
	f.entry.born = f.born
	return err
}

// runLoader returns at the timeout even if the loader does not. Such a loader keeps its place
// among the concurrent loads, but frees its keys.
func (c *Cache[V]) runLoader(ctx context.Context, t *trip[V], flights []*flight[V]) harvest[V] {
	if ctx.Err() != nil {
		return harvest[V]{err: context.Cause(ctx)}
	}
	if err := c.admit(&c.loads, c.options.Herd.MaxConcurrentLoads, "concurrent loads"); err != nil {
		return harvest[V]{err: err}
	}
	c.counters.loads.Inc()
	ctx, span := startSpan(ctx, "cachecore load", len(c.levels))
	defer span.End()
	templates, chain := c.describeLoads(t, flights)
	chain.ended = ctx.Done()
	done := make(chan harvest[V], 1)
	go func() {
		var h harvest[V]
		returned := false
		defer func() {
			if !returned {
				h.err = &PanicError{Value: recover(), Stack: debug.Stack()}
			}
			c.loads.Add(-1)
			done <- h
		}()
		h = c.retry(context.WithValue(ctx, chainKey[V]{c}, chain), t.load, templates)
		returned = true
	}()
	var h harvest[V]
	select {
	case h = <-done:
	case <-ctx.Done():
		h.err = ctx.Err()
	}
	if h.err != nil && !errors.Is(h.err, ErrNotFound) {
		c.counters.loadFailures.Inc()
		span.SetStatus(codes.Error, "")
		if ctx.Err() != nil {
			h.err = context.Cause(ctx)
		}
	}
	return h
}

func (c *Cache[V]) describeLoads(t *trip[V], flights []*flight[V]) ([]Load[V], *loadChain) {
	templates := make([]Load[V], len(flights))
	chain := &loadChain{outer: c.chainOf(t.ctx)}
	for i, f := range flights {
		chain.keys = append(chain.keys, f.key)
		templates[i] = Load[V]{
			Key: f.key, Lifetime: t.lifetime,
			StaleWhileRevalidate: c.options.Herd.StaleWhileRevalidate, StaleIfError: c.options.Herd.StaleIfError,
		}
		if p := f.previous; p != nil && p.kind == record.Value && !f.revoked() && !c.revocations.covers(p.born, p.tags) {
			templates[i].Previous = new(p.value)
		}
	}
	return templates, chain
}

func (c *Cache[V]) retry(ctx context.Context, load BatchLoader[V], templates []Load[V]) harvest[V] {
	herd := &c.options.Herd
	pause := backoff.ExponentialBackOff{
		InitialInterval: herd.RetryBackoff, MaxInterval: herd.LoadTimeout, Multiplier: 2, RandomizationFactor: 0.5,
	}
	for attempt := 0; ; attempt++ {
		h := harvest[V]{loads: make([]*Load[V], len(templates))}
		for i, template := range templates {
			h.loads[i] = &template
		}
		// The loader gets a copy of the slice, which it may sort.
		h.values, h.err = load(ctx, slices.Clone(h.loads))
		if h.err == nil || attempt == herd.Retries || errors.Is(h.err, ErrNotFound) || errors.Is(h.err, ErrRecursiveLoad) {
			return h
		}
		select {
		case <-ctx.Done():
			return h
		case <-time.After(pause.NextBackOff()):
		}
	}
}

// loadChain is the loads that a context belongs to, innermost first.
type loadChain struct {
	keys  []string
	ended <-chan struct{}
	outer *loadChain
}

type chainKey[V any] struct{ cache *Cache[V] }

func (c *Cache[V]) chainOf(ctx context.Context) *loadChain {
	chain, _ := ctx.Value(chainKey[V]{c}).(*loadChain)
	return chain
}

func (l *loadChain) loading(key string) bool {
	for ; l != nil; l = l.outer {
		select {
		case <-l.ended:
		default:
			if slices.Contains(l.keys, key) {
				return true
			}
		}
	}
	return false
}
