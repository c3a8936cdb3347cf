package cachecore

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime/debug"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

const (
	maxTags    = 128
	maxTagSize = 256
)

// entry is a value, or a remembered absence, with what decides whether it may be served.
type entry[V any] struct {
	value V
	*terms
	lifetime   time.Duration
	freshUntil instant
	// born is the tick at which the read or write behind the entry began. Later invalidations apply to it.
	born instant
	size uint32
	kind record.Kind
}

// terms is the part of an entry that is usually the cache's default, and then shared.
type terms struct {
	tags    []string
	windows record.Windows
	fixed   bool
}

func (c *Cache[V]) share(t terms) *terms {
	if len(t.tags) == 0 && !t.fixed && t.windows == c.defaultTerms.windows {
		return c.defaultTerms
	}
	return new(t) // &t would allocate on every call
}

func (e *entry[V]) heldUntil() instant { return later(e.freshUntil, e.windows.Longest()) }

// heldFor is the lifetime of a copy made now, with zero for no expiry.
func (e *entry[V]) heldFor(now instant) time.Duration {
	if e.heldUntil() == never {
		return 0
	}
	return max(e.heldUntil()-now, 1)
}

// due reports whether the entry has expired or should be refreshed ahead.
func (e *entry[V]) due(now instant, ahead time.Duration) bool {
	return e.freshUntil-now <= min(ahead, e.lifetime/2)
}

func (e *entry[V]) servableStale(now instant) bool {
	return now < later(e.freshUntil, e.windows.WhileRevalidate)
}

// newEntry checks and measures a value that is to be stored. The record is nil where no level needs one.
func (c *Cache[V]) newEntry(key string, value V, kind record.Kind, lifetime time.Duration, t terms) (entry[V], *record.Record, error) {
	if err := checkTags(t.tags); err != nil {
		return entry[V]{}, nil, err
	}
	if shortest := min(lifetime, t.windows.WhileRevalidate, t.windows.IfError, t.windows.Keep); shortest < 0 {
		return entry[V]{}, nil, fmt.Errorf("%w: %s", ErrInvalidLifetime, shortest)
	}
	if len(t.tags) > maxTags {
		return entry[V]{}, nil, fmt.Errorf("%w: an entry may have %d, not %d", ErrInvalidTag, maxTags, len(t.tags))
	}
	t.tags = slices.Clone(t.tags)
	if c.maxLifetime > 0 && (lifetime == 0 || lifetime > c.maxLifetime) {
		lifetime = c.maxLifetime
	}
	e := entry[V]{value: value, kind: kind, terms: c.share(t), lifetime: lifetime, freshUntil: never}
	if lifetime > 0 {
		e.freshUntil = later(c.now(), lifetime)
	}
	payload, err := c.measure(key, &e)
	if err != nil || !c.leavesProcess() {
		return e, nil, err
	}
	return e, &record.Record{Kind: kind, Payload: payload, Lifetime: lifetime, Windows: t.windows, Tags: t.tags}, nil
}

// leavesProcess reports whether values go to Redis or along the channel.
func (c *Cache[V]) leavesProcess() bool { return len(c.shared) > 0 || c.sends() && len(c.levels) > 0 }

func (c *Cache[V]) measure(key string, e *entry[V]) (payload []byte, err error) {
	if e.kind != record.Value {
		return nil, nil
	}
	if c.leavesProcess() || c.weighed && c.options.Size == nil {
		if payload, err = guarded(c.options.Codec.Encode, e.value); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrEncode, err)
		}
	}
	size, err := c.sizeOf(e.value, payload)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrEncode, err)
	}
	if largest := max(size, len(payload)); largest > c.options.MaxValueSize {
		return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrValueTooLarge, largest, c.options.MaxValueSize)
	}
	e.size = uint32(min(size, math.MaxInt32))
	if c.maxWeight > 0 && weigh(key, e) > c.maxWeight {
		return nil, fmt.Errorf("%w: %d bytes do not fit in a memory level of %d", ErrValueTooLarge, size, c.maxWeight)
	}
	return payload, nil
}

func (c *Cache[V]) sizeOf(value V, payload []byte) (int, error) {
	if c.options.Size == nil {
		return len(payload), nil
	}
	return guarded(func(value V) (int, error) { return max(c.options.Size(value), 0), nil }, value)
}

// decode makes an entry of a record that had ttl left at the instant asked. A ttl below zero is no expiry.
func (c *Cache[V]) decode(r *record.Record, asked instant, ttl time.Duration) (entry[V], error) {
	e := entry[V]{kind: r.Kind, terms: c.share(terms{tags: r.Tags, windows: r.Windows}), freshUntil: never}
	if ttl >= 0 {
		left := ttl - r.Windows.Longest()
		e.freshUntil, e.lifetime = later(asked, max(left, 0))+min(left, 0), max(r.Lifetime, left)
	}
	if r.Kind != record.Value {
		return e, nil
	}
	var size int
	var err error
	if e.value, err = guarded(c.options.Codec.Decode, r.Payload); err == nil {
		size, err = c.sizeOf(e.value, r.Payload)
	}
	e.size = uint32(min(size, math.MaxInt32))
	return e, err
}

func (c *Cache[V]) jitter(lifetime time.Duration) time.Duration {
	return lifetime - time.Duration(float64(lifetime)*c.options.Herd.TTLJitter*rand.Float64())
}

func checkTags(tags []string) error {
	for _, tag := range tags {
		if tag == "" || len(tag) > maxTagSize {
			return fmt.Errorf("%w: it has %d bytes, and must have 1 to %d", ErrInvalidTag, len(tag), maxTagSize)
		}
	}
	return nil
}

// guarded calls the user's code, which may run in a goroutine where the user could not recover.
func guarded[In, Out any](call func(In) (Out, error), in In) (out Out, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = &PanicError{Value: cause, Stack: debug.Stack()}
		}
	}()
	return call(in)
}

func isNil[V any](value V) bool {
	switch v := reflect.ValueOf(&value).Elem(); v.Kind() {
	case reflect.Pointer, reflect.Map, reflect.Slice, reflect.Interface, reflect.Func, reflect.Chan:
		return v.IsNil()
	default:
		return false
	}
}

// naturalSize returns nil for types whose size is not their length.
func naturalSize[V any]() func(V) int {
	t := reflect.TypeFor[V]()
	if t.Kind() == reflect.String || t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8 {
		return func(value V) int { return reflect.ValueOf(value).Len() }
	}
	return nil
}
