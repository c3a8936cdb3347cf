package flight

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/cenkalti/backoff/v5"
	"go.opentelemetry.io/otel/codes"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/life"
)

type attempt[V any] struct {
	outputs []LoadOutput[V]
	err     error
}

func (o LoadOutput[V]) failed() bool { return o.Err != nil }

func (a attempt[V]) mayImprove() bool {
	passing := func(err error) bool { return err != nil && !errors.Is(err, errs.ErrRecursiveLoad) }
	return passing(a.err) || slices.ContainsFunc(a.outputs, func(o LoadOutput[V]) bool { return passing(o.Err) })
}

// after puts an attempt for only the keys that had failed in their places among the earlier outputs.
func (a attempt[V]) after(earlier []LoadOutput[V]) attempt[V] {
	outputs, repeated := slices.Clone(earlier), a.outputs
	for i := range outputs {
		switch {
		case !outputs[i].failed():
		case a.err != nil:
			outputs[i].Err = a.err
		default:
			outputs[i], repeated = repeated[0], repeated[1:]
		}
	}
	return attempt[V]{outputs: outputs}
}

// runLoader is safe from its panics, and returns when ctx ends even if the loader does not. Such a loader keeps
// its place among the concurrent loads, but frees its keys.
func (r *Resolver[V]) runLoader(
	ctx context.Context, load Loader[V], inputs []LoadInput[V],
) ([]LoadOutput[V], error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err := r.Running.Enter(); err != nil {
		return nil, err
	}
	r.Loads.Inc()
	ctx, span := startSpan(ctx, "cachecore load", len(r.Levels.All))
	defer span.End()
	done := make(chan attempt[V], 1)
	var partial atomic.Pointer[[]LoadOutput[V]]
	go func() {
		var last *attempt[V]
		defer func() {
			if last == nil {
				last = &attempt[V]{err: r.Failures.Panicked(recover())}
			}
			r.Running.Leave()
			done <- *last
		}()
		last = new(r.retry(r.extendChain(ctx, inputs), load, inputs, &partial))
	}()
	var last attempt[V]
	select {
	case last = <-done:
	case <-ctx.Done():
		last.err = ctx.Err()
	}
	if last.err == nil && !slices.ContainsFunc(last.outputs, LoadOutput[V].failed) {
		return last.outputs, nil
	}
	r.LoadFailures.Inc()
	span.SetStatus(codes.Error, "")
	if earlier := partial.Load(); last.err != nil && earlier != nil {
		last = last.after(*earlier)
	}
	if cause := context.Cause(ctx); cause != nil && last.outputs == nil {
		last.err = cause
	} else if cause != nil {
		last = attempt[V]{err: cause}.after(last.outputs)
	}
	return last.outputs, last.err
}

// retry leaves the outputs so far in partial before it asks again for the keys that failed by themselves, so that
// the others are kept whatever becomes of that attempt.
func (r *Resolver[V]) retry(
	ctx context.Context, load Loader[V], inputs []LoadInput[V], partial *atomic.Pointer[[]LoadOutput[V]],
) attempt[V] {
	pause := backoff.ExponentialBackOff{
		InitialInterval: r.RetryBackoff, MaxInterval: r.LoadTimeout, Multiplier: 2, RandomizationFactor: 0.5,
	}
	for retries, owed := 0, inputs; ; retries++ {
		var last attempt[V]
		last.outputs, last.err = load(ctx, owed)
		if earlier := partial.Load(); earlier != nil {
			last = last.after(*earlier)
		}
		if retries == r.Retries || !last.mayImprove() {
			return last
		}
		if last.err == nil {
			partial.Store(new(last.outputs))
			owed = nil
			for i, output := range last.outputs {
				if output.failed() {
					owed = append(owed, inputs[i])
				}
			}
		}
		if life.Sleep(ctx, pause.NextBackOff()) != nil {
			return last
		}
	}
}

// chain is the loads that a context belongs to, innermost first. Its key in the context is the Resolver.
type chain struct {
	keys  []string
	ended <-chan struct{}
	outer *chain
}

func (r *Resolver[V]) chainOf(ctx context.Context) *chain {
	c, _ := ctx.Value(r).(*chain)
	return c
}

func (r *Resolver[V]) extendChain(ctx context.Context, inputs []LoadInput[V]) context.Context {
	c := &chain{keys: make([]string, len(inputs)), ended: ctx.Done(), outer: r.chainOf(ctx)}
	for i, input := range inputs {
		c.keys[i] = input.Key
	}
	return context.WithValue(ctx, r, c)
}

func (r *Resolver[V]) withoutChain(ctx context.Context) context.Context {
	return context.WithValue(ctx, r, nil)
}

func (c *chain) loading(key string) bool {
	for ; c != nil; c = c.outer {
		select {
		case <-c.ended:
		default:
			if slices.Contains(c.keys, key) {
				return true
			}
		}
	}
	return false
}
