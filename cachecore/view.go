package cachecore

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// View is a cache whose keys have a type of your choice. [WithKeys] and [OpenView] make one.
// Each method is that of [Cache] with the same name.
type View[K comparable, V any] struct {
	source source[V]
	name   func(K) string
}

// source is the part of a Cache that a View uses.
type source[V any] interface {
	Peek(key string) (Result[V], bool)
	Lookup(ctx context.Context, key string) (Result[V], error)
	Fetch(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (Result[V], error)
	Refresh(ctx context.Context, key string, load Loader[V], lifetime time.Duration) (V, error)
	GetSetMany(ctx context.Context, keys []string, load BatchLoader[V], lifetime time.Duration) (map[string]V, error)
	FetchMany(
		ctx context.Context, keys []string, load BatchLoader[V], lifetime time.Duration,
	) (map[string]Result[V], map[string]error)
	Set(ctx context.Context, key string, value V, lifetime time.Duration, tags ...string) error
	Invalidate(ctx context.Context, keys ...string) error
	InvalidateTag(ctx context.Context, tags ...string) error
}

// KeyLoader is a [Loader] that is also given the key. Load.Key is its name.
type KeyLoader[K comparable, V any] func(ctx context.Context, key K, load *Load[V]) (V, error)

// KeyBatchLoader is a [BatchLoader] by key.
type KeyBatchLoader[K comparable, V any] func(ctx context.Context, loads map[K]*Load[V]) (map[K]V, error)

// WithKeys returns a view of a cache by other keys. name gives the string that stands for a key in the
// levels and on the channel. It runs at every call, and must be the same in every process, and differ for keys that do.
func WithKeys[K comparable, V any](cache *Cache[V], name func(K) string) (*View[K, V], error) {
	if cache == nil || name == nil {
		return nil, invalidOptions("WithKeys needs a cache, and a function that names keys")
	}
	return &View[K, V]{source: cache, name: name}, nil
}

func (load KeyLoader[K, V]) of(key K) Loader[V] {
	if load == nil {
		return nil
	}
	return func(ctx context.Context, l *Load[V]) (V, error) { return load(ctx, key, l) }
}

// GetSet returns the value of key, and on a miss loads and stores it.
func (v *View[K, V]) GetSet(ctx context.Context, key K, load KeyLoader[K, V], lifetime time.Duration) (V, error) {
	result, err := v.Fetch(ctx, key, load, lifetime)
	return result.Value, err
}

// Fetch is GetSet, with how the value was come by.
func (v *View[K, V]) Fetch(
	ctx context.Context, key K, load KeyLoader[K, V], lifetime time.Duration,
) (Result[V], error) {
	name := v.name(key)
	if load != nil && lifetime >= 0 {
		if result, found := v.source.Peek(name); found {
			return result, nil
		}
	}
	return v.source.Fetch(ctx, name, load.of(key), lifetime)
}

// Refresh loads key whatever is stored, and replaces it everywhere.
func (v *View[K, V]) Refresh(ctx context.Context, key K, load KeyLoader[K, V], lifetime time.Duration) (V, error) {
	return v.source.Refresh(ctx, v.name(key), load.of(key), lifetime)
}

// GetSetMany is GetSet for several keys. Two keys with one name are [ErrInvalidKey].
func (v *View[K, V]) GetSetMany(
	ctx context.Context, keys []K, load KeyBatchLoader[K, V], lifetime time.Duration,
) (map[K]V, error) {
	b, err := v.batchOf(keys, load)
	if err != nil {
		return nil, err
	}
	values, err := v.source.GetSetMany(ctx, b.names, b.load, lifetime)
	return rekey(values, b.keyOf), err
}

// FetchMany is Fetch for several keys. Each key is in one of the two maps.
func (v *View[K, V]) FetchMany(
	ctx context.Context, keys []K, load KeyBatchLoader[K, V], lifetime time.Duration,
) (results map[K]Result[V], failures map[K]error) {
	b, err := v.batchOf(keys, load)
	if err != nil {
		return nil, allFailed(keys, err)
	}
	byName, failedByName := v.source.FetchMany(ctx, b.names, b.load, lifetime)
	return rekey(byName, b.keyOf), rekey(failedByName, b.keyOf)
}

// namedBatch is a view's batch as its source takes it.
type namedBatch[K comparable, V any] struct {
	names []string
	keys  map[string]K
	load  BatchLoader[V]
}

func (b *namedBatch[K, V]) keyOf(name string) K { return b.keys[name] }

func (v *View[K, V]) batchOf(keys []K, load KeyBatchLoader[K, V]) (*namedBatch[K, V], error) {
	if load == nil {
		return nil, ErrNilLoader
	}
	b := &namedBatch[K, V]{names: v.names(keys), keys: make(map[string]K, len(keys))}
	for i, name := range b.names {
		if other, seen := b.keys[name]; seen && other != keys[i] {
			return nil, fmt.Errorf("%w: two different keys have the name %q", ErrInvalidKey, name)
		}
		b.keys[name] = keys[i]
	}
	b.load = func(ctx context.Context, loads []*Load[V]) (map[string]V, error) {
		byKey := make(map[K]*Load[V], len(loads))
		for _, l := range loads {
			byKey[b.keyOf(l.Key)] = l
		}
		values, err := load(ctx, byKey)
		return rekey(values, v.name), err
	}
	return b, nil
}

func rekey[From, To comparable, V any](values map[From]V, convert func(From) To) map[To]V {
	converted := make(map[To]V, len(values))
	for key, value := range values {
		converted[convert(key)] = value
	}
	return converted
}

func (v *View[K, V]) names(keys []K) []string {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = v.name(key)
	}
	return names
}

// Get returns the value of key if it is stored and fresh.
func (v *View[K, V]) Get(ctx context.Context, key K) (value V, found bool, err error) {
	result, err := v.Lookup(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return value, false, nil
	}
	return result.Value, err == nil, err
}

// Lookup is Get, with where the value was found.
func (v *View[K, V]) Lookup(ctx context.Context, key K) (Result[V], error) {
	return v.source.Lookup(ctx, v.name(key))
}

// Set stores a value in place of the old one.
func (v *View[K, V]) Set(ctx context.Context, key K, value V, lifetime time.Duration, tags ...string) error {
	return v.source.Set(ctx, v.name(key), value, lifetime, tags...)
}

// Invalidate removes keys from every level and replica.
func (v *View[K, V]) Invalidate(ctx context.Context, keys ...K) error {
	return v.source.Invalidate(ctx, v.names(keys)...)
}

// InvalidateTag removes every entry with one of the tags. In a [Hub], that spans all types.
func (v *View[K, V]) InvalidateTag(ctx context.Context, tags ...string) error {
	return v.source.InvalidateTag(ctx, tags...)
}
