package cachecore

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Result is a value with how it was come by.
type Result[V any] struct {
	Value  V
	Source Source
	// Level is the index of the level that held the value, or -1 if it came from a loader.
	Level int
	// Stale is set for an expired value. Err is then the failure that it stands in for, if any.
	// For a value that was just loaded, Err is why it could not be stored.
	Stale bool
	Err   error
	// Age and TTL are the spent and the remaining lifetime. Both are zero for a value that never
	// expires, and TTL is negative for a stale one.
	Age, TTL time.Duration
}

// Source is how a caller came by a value.
type Source uint8

const (
	// Hit is a stored value.
	Hit Source = iota
	// Loaded is the result of the caller's own loader.
	Loaded
	// Shared is the result of another caller's load, in any process.
	Shared
)

func resultOf[V any](e *entry.Entry[V], now clock.Instant, source Source, level int) (Result[V], error) {
	r := Result[V]{Value: e.Value, Source: source, Level: level, Stale: source == Hit && now >= e.FreshUntil}
	if e.FreshUntil != clock.Never {
		r.TTL = e.FreshUntil - now
		r.Age = max(e.Lifetime-r.TTL, 0)
		if !r.Stale {
			r.TTL = max(r.TTL, 1)
		}
	} else { // it never expires, or the read has just restarted its lifetime
		r.TTL = e.Lifetime
	}
	if e.Kind == record.NotFound {
		return r, ErrNotFound
	}
	return r, nil
}
