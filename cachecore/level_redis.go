package cachecore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sony/gobreaker/v2"

	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

const (
	failuresToOpen = 3
	openFor        = time.Second
)

type redisLevel struct {
	store   *redisstore.Store
	name    string
	depth   int
	bypass  bool
	breaker *gobreaker.CircuitBreaker[[]redisstore.Reading]
	report  func(error)
}

func (c *Cache[V]) newRedisLevel(spec levelSpec, depth int) *redisLevel {
	return &redisLevel{
		store: redisstore.New(redisstore.Options{
			Client: spec.client, Prefix: spec.redis.Prefix, Compression: record.Compression(spec.redis.Compression),
			MaxValueSize: c.options.MaxValueSize, LeaseTTL: c.options.Herd.LeaseTTL, Timeout: spec.redis.Timeout,
			BeforeLargeRead: c.admitLargeRead,
		}),
		name:   spec.redis.Name,
		depth:  depth,
		bypass: spec.redis.OnFailure == Bypass,
		report: c.options.OnError,
		breaker: gobreaker.NewCircuitBreaker[[]redisstore.Reading](gobreaker.Settings{
			Timeout:     openFor,
			ReadyToTrip: func(counts gobreaker.Counts) bool { return counts.ConsecutiveFailures >= failuresToOpen },
			IsExcluded:  func(err error) bool { return errors.Is(err, errGaveUp) || errors.Is(err, ErrOverloaded) },
		}),
	}
}

func (c *Cache[V]) admitLargeRead(ctx context.Context) error {
	if c.options.BeforeLargeRead == nil {
		return nil
	}
	_, err := guarded(func(ctx context.Context) (struct{}, error) { return struct{}{}, c.options.BeforeLargeRead(ctx) }, ctx)
	if err != nil {
		c.counters.refusals.Inc()
		return fmt.Errorf("%w: %w", ErrOverloaded, err)
	}
	return nil
}

// errGaveUp keeps a caller's own deadline from counting against Redis.
var errGaveUp = errors.New("the caller gave up")

func (l *redisLevel) failure(cause error) error {
	return unavailable(fmt.Sprintf("Redis level %d", l.depth), cause)
}

// consult runs a read. It returns no readings and no error where the level is bypassed.
func (l *redisLevel) consult(ctx context.Context, mayBypass bool, read func() ([]redisstore.Reading, error)) ([]redisstore.Reading, error) {
	attempt := func() ([]redisstore.Reading, error) {
		readings, err := read()
		if err != nil && ctx.Err() != nil {
			err = errGaveUp
		}
		return readings, err
	}
	mayBypass = mayBypass && l.bypass
	var readings []redisstore.Reading
	var err error
	if mayBypass {
		readings, err = l.breaker.Execute(attempt)
	} else {
		readings, err = attempt()
	}
	switch {
	case err == nil:
		return readings, nil
	case errors.Is(err, errGaveUp):
		return nil, context.Cause(ctx)
	case errors.Is(err, ErrOverloaded):
		return nil, err
	case !mayBypass:
		return nil, l.failure(err)
	case !errors.Is(err, gobreaker.ErrOpenState) && !errors.Is(err, gobreaker.ErrTooManyRequests):
		l.report(l.failure(err))
	}
	return nil, nil
}

// entryOf decodes what was read at the instant asked. What does not decode is reported, and a miss.
func (c *Cache[V]) entryOf(l *redisLevel, reading *redisstore.Reading, asked instant) (entry[V], bool) {
	var e entry[V]
	err := reading.Broken
	if reading.Record != nil {
		e, err = c.decode(reading.Record, asked, reading.TTL)
	}
	if err != nil {
		c.options.OnError(fmt.Errorf("%w: Redis level %d: %w", ErrDecode, l.depth, err))
	}
	return e, err == nil && reading.Record != nil
}
