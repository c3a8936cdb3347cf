package cachecore

import (
	"context"
	"strings"
	"time"
)

// hubSource is one type's part of a Hub's cache. It puts the view's name before each key, and boxes each value.
type hubSource[V any] struct {
	cache  *Cache[any]
	prefix string
}

// key leaves an empty name empty, so that it is refused.
func (s hubSource[V]) key(name string) string {
	if name == "" {
		return ""
	}
	return s.prefix + name
}

func (s hubSource[V]) keys(names []string) []string {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = s.key(name)
	}
	return keys
}

func (s hubSource[V]) nameOf(key string) string { return strings.TrimPrefix(key, s.prefix) }

// box lets the cache still tell a nil pointer from a nil slice or map, and both from other values.
func box[V any](value V) any {
	switch {
	case isEmpty(value):
		return boxedEmpty{}
	case isNil(value):
		return nil
	default:
		return value
	}
}

func unbox[V any](boxed any) V {
	value, _ := boxed.(V)
	return value
}

func unboxResult[V any](r Result[any]) Result[V] {
	return Result[V]{unbox[V](r.Value), r.Source, r.Level, r.Stale, r.Err, r.Age, r.TTL}
}

// copyLoad copies how a result is to be stored.
func copyLoad[From, To any](from *Load[From], to *Load[To]) {
	*to = Load[To]{
		to.Key, to.Previous, from.Lifetime, from.Tags, from.NoStore, from.Fixed,
		from.StaleWhileRevalidate, from.StaleIfError, from.KeepExpired, from.Err,
	}
}

func (s hubSource[V]) batchLoader(load BatchLoader[V]) BatchLoader[any] {
	return func(ctx context.Context, boxed []*Load[any]) (map[string]any, error) {
		loads := make([]*Load[V], len(boxed))
		for i, b := range boxed {
			l := &Load[V]{Key: s.nameOf(b.Key)}
			copyLoad(b, l)
			if b.Previous != nil {
				l.Previous = new(unbox[V](*b.Previous))
			}
			loads[i] = l
			defer copyLoad(l, b)
		}
		values, err := load(ctx, loads)
		byKey := make(map[string]any, len(values))
		for name, value := range values {
			byKey[s.key(name)] = box(value)
		}
		return byKey, err
	}
}

func (s hubSource[V]) loader(load Loader[V]) Loader[any] {
	if load == nil {
		return nil
	}
	return func(ctx context.Context, l *Load[any]) (any, error) {
		values, err := s.batchLoader(load.batch())(ctx, []*Load[any]{l})
		return values[l.Key], err
	}
}

func (s hubSource[V]) onEviction(hear func(Eviction[V])) func(Eviction[any]) {
	if hear == nil {
		return nil
	}
	return func(e Eviction[any]) { hear(Eviction[V]{s.nameOf(e.Key), unbox[V](e.Value), e.Level, e.Cause}) }
}

func (s hubSource[V]) Peek(name string) (Result[V], bool) {
	result, found := s.cache.Peek(s.key(name))
	return unboxResult[V](result), found
}

func (s hubSource[V]) Lookup(ctx context.Context, name string) (Result[V], error) {
	result, err := s.cache.Lookup(ctx, s.key(name))
	return unboxResult[V](result), err
}

func (s hubSource[V]) Fetch(
	ctx context.Context, name string, load Loader[V], lifetime time.Duration,
) (Result[V], error) {
	result, err := s.cache.Fetch(ctx, s.key(name), s.loader(load), lifetime)
	return unboxResult[V](result), err
}

func (s hubSource[V]) Refresh(ctx context.Context, name string, load Loader[V], lifetime time.Duration) (V, error) {
	value, err := s.cache.Refresh(ctx, s.key(name), s.loader(load), lifetime)
	return unbox[V](value), err
}

func (s hubSource[V]) GetSetMany(
	ctx context.Context, names []string, load BatchLoader[V], lifetime time.Duration,
) (map[string]V, error) {
	boxed, err := s.cache.GetSetMany(ctx, s.keys(names), s.batchLoader(load), lifetime)
	values := make(map[string]V, len(boxed))
	for key, value := range boxed {
		values[s.nameOf(key)] = unbox[V](value)
	}
	return values, err
}

func (s hubSource[V]) FetchMany(
	ctx context.Context, names []string, load BatchLoader[V], lifetime time.Duration,
) (map[string]Result[V], map[string]error) {
	boxed, failures := s.cache.FetchMany(ctx, s.keys(names), s.batchLoader(load), lifetime)
	results := make(map[string]Result[V], len(boxed))
	for key, result := range boxed {
		results[s.nameOf(key)] = unboxResult[V](result)
	}
	return results, rekey(failures, s.nameOf)
}

func (s hubSource[V]) Set(ctx context.Context, name string, value V, lifetime time.Duration, tags ...string) error {
	return s.cache.Set(ctx, s.key(name), box(value), lifetime, tags...)
}

func (s hubSource[V]) Invalidate(ctx context.Context, names ...string) error {
	return s.cache.Invalidate(ctx, s.keys(names)...)
}

func (s hubSource[V]) InvalidateTag(ctx context.Context, tags ...string) error {
	return s.cache.InvalidateTag(ctx, tags...)
}
