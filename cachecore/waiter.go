package cachecore

import (
	"context"
	"fmt"
	"runtime"
)

// caller is what was true when a call began. Whatever was invalidated by then, it must not be handed.
type caller struct {
	born, lastRevocation instant
	trusted              bool
}

// seat is a caller's place on the flight of one key.
type seat[V any] struct {
	key    string
	flight *flight[V]
	leads  bool
	// lastAttempt is set once a flight has failed for this seat.
	lastAttempt bool

	result Result[V]
	err    error
}

// resolve gives each seat its result, from flights that it joins or starts. It returns an error
// only for the call as a whole.
func (c *Cache[V]) resolve(ctx context.Context, t trip[V], seats ...*seat[V]) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	chain := c.chainOf(ctx)
	for _, s := range seats {
		if chain.loading(s.key) {
			return fmt.Errorf("%w: %q", ErrRecursiveLoad, s.key)
		}
	}
	if err := c.admit(&c.waiters, c.options.Herd.MaxWaiters, "waiters"); err != nil {
		return err
	}
	defer c.waiters.Add(-1)

	who := caller{born: c.clock.tick(), lastRevocation: c.revocations.latest.load()}
	who.trusted = c.receives() && c.channel.Trusted(who.born)
	t.ctx = context.WithoutCancel(ctx)
	for len(seats) > 0 {
		seats = c.depart(&t, seats)
		var unsatisfied []*seat[V]
		for _, s := range seats {
			if !s.leads && s.flight.goal > t.goal && c.answerMeanwhile(ctx, t, s) {
				continue
			}
			select {
			case <-s.flight.done:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
			if !c.answer(s, who) {
				unsatisfied = append(unsatisfied, s)
			}
		}
		seats = unsatisfied
	}
	return nil
}

// depart boards each seat, starts the new flights as one group, and returns the seats that got a flight.
func (c *Cache[V]) depart(t *trip[V], seats []*seat[V]) []*seat[V] {
	var boarded []*seat[V]
	var started []*flight[V]
	for _, s := range seats {
		if s.err = c.board(s, t.goal); s.err != nil {
			continue
		}
		if boarded = append(boarded, s); s.leads {
			started = append(started, s.flight)
		}
	}
	if len(started) > 0 {
		c.spawn(func() {
			if len(c.shared) > 0 {
				growStack()
			}
			c.descend(t, started, 0)
		})
	}
	return boarded
}

// growStack takes a new goroutine's stack to the 8 KiB that a call to Redis needs. Doing so deep
// in that call would move every frame, which is a sixth of the work of a hit in Redis.
//
//go:noinline
func growStack() {
	var frame [5 << 10]byte
	runtime.KeepAlive(&frame)
}

// board finds a flight for a seat, or makes one that the seat leads. All who come from one flight
// get the same next one, even if that has ended before the slowest of them wakes.
func (c *Cache[V]) board(s *seat[V], g goal) error {
	sh := c.keys.lock(s.key)
	defer sh.Unlock()
	suits := func(f *flight[V]) bool { return f != nil && (g != wantNothing || f.goal == wantNothing) }
	from, state := s.flight, sh.states[s.key]
	s.leads = false
	switch {
	case from != nil && suits(from.next):
		s.flight = from.next
	case state != nil && suits(state.flight):
		s.flight = state.flight
	default:
		f, err := c.takeOff(sh, s.key, g)
		if err != nil {
			return err
		}
		s.flight, s.leads = f, true
	}
	if from != nil {
		from.next = s.flight
	}
	return nil
}

// takeOff puts a new flight on the table. The caller holds the shard's lock.
func (c *Cache[V]) takeOff(sh *shard[V], key string, g goal) (*flight[V], error) {
	if err := c.admit(&c.flights, c.options.Herd.MaxWaiters, "keys in flight"); err != nil {
		return nil, err
	}
	if g == wantNothing {
		sh.revoke(key) // an ordinary flight may bring the very value that is to be replaced
	}
	f := c.newFlight(sh.hold(key, c.clock.tick()), g)
	f.done, f.state.flight = make(chan struct{}), f
	return f, nil
}

// answerMeanwhile serves the stored value to a caller that would otherwise wait for its replacement.
func (c *Cache[V]) answerMeanwhile(ctx context.Context, t trip[V], s *seat[V]) bool {
	f := c.look(&trip[V]{ctx: ctx, goal: t.goal}, s.key)[0]
	if f.found && f.err == nil {
		s.result, s.err = c.served(&f.entry, Hit, f.depth)
	}
	return f.found && f.err == nil
}

// answer gives a seat its flight's outcome, or reports that it needs another flight.
func (c *Cache[V]) answer(s *seat[V], who caller) bool {
	f := s.flight
	switch {
	case f.err != nil && !s.leads && !s.lastAttempt:
		s.lastAttempt = true
		return false
	case f.err != nil:
		c.counters.misses.Inc()
		s.err = f.err
		return true
	case !c.mayHave(who, f):
		return false
	}
	source, level := Hit, f.depth
	if loaded := f.depth == len(c.levels); loaded && s.leads {
		source, level = Loaded, -1
	} else if loaded {
		source, level = Shared, -1
	} else if f.waited {
		source = Shared
	}
	s.result, s.err = c.served(&f.entry, source, level)
	s.result.Err = f.masked
	return true
}

// mayHave reports whether no invalidation of the flight's result can have returned before the call
// began. One in this process takes the flight off the table, as does one that the channel brings.
// That leaves tags, which are known only after the load, and processes that this one did not hear.
func (c *Cache[V]) mayHave(who caller, f *flight[V]) bool {
	switch {
	case who.born < f.born:
		return true
	case f.tagRevoked && who.lastRevocation > f.born:
		return false
	case f.verified && !f.bypassed:
		return who.born <= max(f.verifiedAt, f.vouchedAt) || who.trusted && !c.options.Channel.Eventual
	case c.channel == nil || who.trusted || !c.receives() && !f.bypassed:
		return true
	default:
		return who.born-f.born < c.options.Channel.MaxStaleness
	}
}
