package cachecore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Loader makes the value of one key, or returns [ErrNotFound]. Its context has the values of the
// caller's, but outlives it: it ends at [HerdOptions.LoadTimeout] or Close, and otherwise once the
// result is in the Redis levels.
type Loader[V any] func(ctx context.Context, load *Load[V]) (V, error)

// BatchLoader makes the values of several keys. A key that it leaves out is not found. Its error fails
// them all, so to fail only some, it sets their [Load.Err].
type BatchLoader[V any] func(ctx context.Context, loads []*Load[V]) (map[string]V, error)

// Load is one key to load. The loader may change how its result is stored.
type Load[V any] struct {
	Key string
	// Previous is the expired value that this load replaces, or nil. It is never an invalidated one,
	// so with a Redis level it is nil unless Redis still has it.
	Previous *V

	// Lifetime starts as the one that the caller gave.
	Lifetime time.Duration
	// Tags are for [Cache.InvalidateTag]: at most 10,000, of up to 256 bytes.
	Tags []string
	// NoStore hands the result to the waiters in this process only. Those in others then load it side by side.
	NoStore bool
	// Fixed keeps sliding expiry from extending the lifetime.
	Fixed bool
	// StaleWhileRevalidate and StaleIfError start as those of [HerdOptions].
	StaleWhileRevalidate, StaleIfError time.Duration
	// KeepExpired holds the value this long after it expired, to be the next load's Previous.
	KeepExpired time.Duration

	// Err fails this key as a loader's error does, while the rest of its batch is stored.
	Err error
}

func (load Loader[V]) batch() BatchLoader[V] {
	return func(ctx context.Context, loads []*Load[V]) (map[string]V, error) {
		key := loads[0].Key
		value, err := load(ctx, loads[0])
		return map[string]V{key: value}, err
	}
}

func newLoad[V any](input flight.LoadInput[V], herd *HerdOptions, lifetime time.Duration) *Load[V] {
	return &Load[V]{
		Key: input.Key, Previous: input.Previous, Lifetime: lifetime,
		StaleWhileRevalidate: herd.StaleWhileRevalidate, StaleIfError: herd.StaleIfError,
	}
}

// forFlight is forFlights for one key.
func (load Loader[V]) forFlight(herd *HerdOptions, lifetime time.Duration) flight.Loader[V] {
	return func(ctx context.Context, inputs []flight.LoadInput[V]) ([]flight.LoadOutput[V], error) {
		l := newLoad(inputs[0], herd, lifetime)
		value, err := load(ctx, l)
		if err != nil && !errors.Is(err, ErrNotFound) {
			return nil, err
		}
		return []flight.LoadOutput[V]{l.output(value, err == nil)}, nil
	}
}

// forFlights gives each attempt Loads of its own, and reads back what the loader made of them.
func (load BatchLoader[V]) forFlights(herd *HerdOptions, lifetime time.Duration) flight.Loader[V] {
	return func(ctx context.Context, inputs []flight.LoadInput[V]) ([]flight.LoadOutput[V], error) {
		loads := make([]*Load[V], len(inputs))
		for i, input := range inputs {
			loads[i] = newLoad(input, herd, lifetime)
		}
		// The loader gets a copy of the slice, which it may sort.
		values, err := load(ctx, slices.Clone(loads))
		if errors.Is(err, ErrNotFound) {
			values = nil
		} else if err != nil {
			return nil, err
		}
		outputs := make([]flight.LoadOutput[V], len(inputs))
		for i, input := range inputs {
			value, found := values[input.Key]
			outputs[i] = loads[i].output(value, found)
		}
		return outputs, nil
	}
}

func (l *Load[V]) output(value V, found bool) flight.LoadOutput[V] {
	windows := record.Windows{WhileRevalidate: l.StaleWhileRevalidate, IfError: l.StaleIfError, Keep: l.KeepExpired}
	output := flight.LoadOutput[V]{
		Value: value, Kind: record.Value, Lifetime: l.Lifetime, NoStore: l.NoStore,
		Attributes: entry.Attributes{Tags: l.Tags, Fixed: l.Fixed, Windows: windows},
	}
	switch {
	case l.Err != nil && !errors.Is(l.Err, ErrNotFound):
		output.Err = l.Err
	case l.Err != nil || !found:
		output.Value, output.Kind = *new(V), record.NotFound
	case isEmpty(value): // stored as Nil, it comes back nil whatever the codec, in earlier releases too
		output.Kind, output.Empty = record.Nil, true
	case isNil(value):
		output.Kind = record.Nil
	}
	return output
}
