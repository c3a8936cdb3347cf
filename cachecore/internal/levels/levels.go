// Package levels is a cache's stack of levels, and the order in which a change goes through them.
package levels

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore/internal/breaker"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/customstore"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/memory"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// Stack is the levels of one cache, nearest first, with what all who use them need.
type Stack[V any] struct {
	Clock  *clock.Clock
	Fences *fence.Table
	Memory *memory.Memory[V]
	Maker  *entry.Maker[V]
	// Report hears of failures that no caller is told about.
	Report func(error)

	All []Level[V]
	// External is those of All that hold records, outside the heap.
	External []*External[V]
}

// Level has either Memory or External set. It counts searches.
type Level[V any] struct {
	Memory       *memory.Level[V]
	External     *External[V]
	Hits, Misses *xsync.Counter
}

// External has either Redis or Custom set.
type External[V any] struct {
	Redis  *redisstore.Store
	Custom *customstore.Store
	Depth  int
	// Name tells levels apart on the channel.
	Name  string
	Codec *entry.Codec[V]
	// Bypass lets reads go on without the level when it fails.
	Bypass bool
	// Private is a custom level that no other process uses. It comes before any level that one does.
	Private bool
}

// store is what a Redis and a custom level have in common.
type store interface {
	Write(ctx context.Context, key string, r *record.Record, ttl time.Duration) (revokedLease string, err error)
	Delete(ctx context.Context, keys []string) (revokedLeases []string, err error)
	InvalidateTags(ctx context.Context, tags []string) error
	Failing() bool
}

func (l *External[V]) store() store {
	if l.Redis != nil {
		return l.Redis
	}
	return l.Custom
}

// AddMemory adds a level below the others.
func (s *Stack[V]) AddMemory(options memory.Options, deepest bool) {
	s.add(Level[V]{Memory: s.Memory.AddLevel(options, len(s.All), deepest)})
	if deepest {
		s.Maker.MaxLifetime, s.Maker.MaxWeight = options.TTL, options.MaxBytes
	}
}

// AddExternal adds a level below the others.
func (s *Stack[V]) AddExternal(l *External[V]) {
	l.Depth, s.External, s.Maker.Codec = len(s.All), append(s.External, l), l.Codec
	s.add(Level[V]{External: l})
}

func (s *Stack[V]) add(l Level[V]) {
	l.Hits, l.Misses = xsync.NewCounter(), xsync.NewCounter()
	s.All = append(s.All, l)
}

// DeepestRedis is the level that decides leases and updates, or nil.
func (s *Stack[V]) DeepestRedis() *External[V] {
	for _, l := range slices.Backward(s.External) {
		if l.Redis != nil {
			return l
		}
	}
	return nil
}

// Failing reports whether the level, or one of its servers, has failed and not answered since.
func (l *External[V]) Failing() bool { return l.store().Failing() }

// Failure names the level in an error of its store. It returns nil for no cause.
func (l *External[V]) Failure(cause error) error {
	if cause == nil {
		return nil
	}
	return errs.Unavailable(l.String(), cause)
}

func (l *External[V]) String() string {
	if l.Redis != nil {
		return fmt.Sprint("Redis level ", l.Depth)
	}
	return fmt.Sprint("custom level ", l.Depth)
}

// ReadMode is how a read that may go on without the level is sent.
func (l *External[V]) ReadMode() shard.Mode {
	if l.Bypass {
		return shard.Optional
	}
	return shard.Required
}

// SoleRedis returns the only external level, if that is on one Redis server, and otherwise nil.
// One script can then read several keys for the whole stack.
func (s *Stack[V]) SoleRedis() *External[V] {
	if len(s.External) != 1 || s.External[0].Redis == nil || s.External[0].Redis.Shards.IsCluster() {
		return nil
	}
	return s.External[0]
}

// CountMiss notes a key that no level had.
func (s *Stack[V]) CountMiss() {
	for i := range s.All {
		s.All[i].Misses.Add(1)
	}
}

// ReadFailed returns the error for a caller whose read failed, or nil if the level is to be bypassed.
func (s *Stack[V]) ReadFailed(ctx context.Context, l *External[V], mode shard.Mode, cause error) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(cause, errs.ErrOverloaded):
		return cause
	case mode != shard.Optional:
		return l.Failure(cause)
	}
	s.ReportFailure(l, cause)
	return nil
}

// ReportFailure reports a failure that no caller is told about, unless it only repeats an earlier one.
func (s *Stack[V]) ReportFailure(l *External[V], cause error) {
	if cause != nil && !errors.Is(cause, breaker.ErrOpen) {
		s.Report(l.Failure(cause))
	}
}

// Decode makes an entry of what a level held at the instant asked. What does not decode is reported, and a miss.
func (s *Stack[V]) Decode(l *External[V], key string, from record.Stored, asked clock.Instant) (entry.Entry[V], bool) {
	var e entry.Entry[V]
	err := from.Broken
	if from.Record != nil {
		e, err = s.Maker.Decode(key, entry.Encoded[V]{Record: from.Record, Codec: l.Codec}, asked, from.TTL)
	}
	if err != nil {
		s.Report(fmt.Errorf("%w: %s: %w", errs.ErrDecode, l, err))
	}
	return e, err == nil && from.Record != nil
}

// Record returns an entry's record in a codec. known is the one at hand, if any.
func (s *Stack[V]) Record(
	key string, e *entry.Entry[V], known entry.Encoded[V], codec *entry.Codec[V],
) (*record.Record, error) {
	if known.Codec == codec {
		return known.Record, nil
	}
	return s.Maker.Encode(key, e, codec)
}
