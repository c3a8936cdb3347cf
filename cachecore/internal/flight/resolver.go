package flight

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/limit"
)

// Options configures a Resolver.
type Options[V any] struct {
	Life        *life.Span
	Levels      *levels.Stack[V]
	ChannelMode ChannelMode
	// Announce tells the other replicas that keys were replaced.
	Announce func(ctx context.Context, keys ...string) error
	Failures Failures

	LoadTimeout, LeaseTTL, RefreshAhead, NegativeTTL, RetryBackoff, SoftTimeout time.Duration
	MaxConcurrentLoads, MaxWaiters, Retries                                     int
}

// Failures makes the errors whose types belong to the package above.
type Failures struct {
	// Panicked is called in the goroutine of a loader that did not return.
	Panicked func(recovered any) error
	// Encode and Decode take the error of a load to another process.
	Encode func(error) []byte
	Decode func([]byte) error
	// Retain returns an error that is small enough to keep.
	Retain func(error) error
}

// Resolver answers the misses of one cache.
type Resolver[V any] struct {
	Options[V]
	Waiters, Flights, Running       *limit.Limit
	Loads, LoadFailures, LeaseWaits *xsync.Counter

	clock    *clock.Clock
	table    *table[V]
	backoffs *backoffs
	// loadTimeout is the cause that ends a load.
	loadTimeout error
}

// NewResolver returns a Resolver for levels that are complete.
func NewResolver[V any](o Options[V]) *Resolver[V] {
	r := &Resolver[V]{
		Options: o, Waiters: limit.New(o.MaxWaiters, "waiters"), Flights: limit.New(o.MaxWaiters, "keys in flight"),
		Running: limit.New(o.MaxConcurrentLoads, "concurrent loads"),
		Loads:   xsync.NewCounter(), LoadFailures: xsync.NewCounter(), LeaseWaits: xsync.NewCounter(),
		clock: o.Levels.Clock, backoffs: newBackoffs(o.Levels.Clock, o.RetryBackoff),
		loadTimeout: fmt.Errorf("%w after %s", errs.ErrLoadTimeout, o.LoadTimeout),
	}
	claims := 0
	if o.Levels.DeepestRedis() != nil {
		claims = len(o.Levels.All)
	}
	r.table = newTable[V](o.Levels.Fences, r.Flights, claims)
	return r
}

// Source is cachecore.Source.
type Source uint8

// The sources.
const (
	Hit Source = iota
	Loaded
	Shared
)

// Answer is what a caller gets for one key.
type Answer[V any] struct {
	// Entry is nil with no value. It must not be changed.
	Entry  *entry.Entry[V]
	Source Source
	// Level held the entry, or is -1.
	Level int
	// Storable is set by Resolve if the levels could take the entry.
	Storable bool
	// Err fails the call. Cause does not: it is why the entry is stale, or was not stored.
	Err, Cause error
}

// waiter is a caller's wait for one key.
type waiter[V any] struct {
	key    string
	answer *Answer[V]
	flight *flight[V]
	// leads is set if the flight runs this caller's loader, and lastAttempt once a flight has failed for it.
	leads, lastAttempt bool
}

// Resolve answers each key, from flights that it joins or starts. Its error is for the call as a whole.
func (r *Resolver[V]) Resolve(ctx context.Context, request Request[V], keys ...string) ([]Answer[V], error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	answers, waiters := make([]Answer[V], len(keys)), make([]waiter[V], len(keys))
	chain := r.chainOf(ctx)
	for i, key := range keys {
		waiters[i] = waiter[V]{key: key, answer: &answers[i]}
		if chain.loading(key) {
			return nil, fmt.Errorf("%w: %q", errs.ErrRecursiveLoad, key)
		}
	}
	if err := r.Waiters.Enter(); err != nil {
		return nil, err
	}
	defer r.Waiters.Leave()

	who := caller{goal: request.Goal, born: r.clock.Tick(), lastRevocation: r.Levels.Fences.LastRevocation()}
	who.trusted = r.ChannelMode.Receives && r.Levels.Memory.Trusted(who.born)
	request.ctx = context.WithoutCancel(ctx)
	for len(waiters) > 0 {
		var unsatisfied []waiter[V]
		waiters = slices.DeleteFunc(r.joinAll(&request, waiters), func(w waiter[V]) bool {
			return !w.leads && w.flight.goal > request.Goal && r.answerMeanwhile(ctx, request.Goal, w)
		})
		if r.SoftTimeout > 0 && request.Goal == Servable {
			waiters = r.awaitSoftly(ctx, who, waiters)
		}
		for _, w := range waiters {
			select {
			case <-w.flight.done:
			case <-ctx.Done():
				return nil, context.Cause(ctx)
			}
			if !r.answer(&w, who) {
				unsatisfied = append(unsatisfied, w)
			}
		}
		waiters = unsatisfied
	}
	return answers, nil
}

// joinAll starts the new flights as one group, and returns the waiters that got a flight.
func (r *Resolver[V]) joinAll(request *Request[V], waiters []waiter[V]) []waiter[V] {
	joined := waiters[:0]
	var started []*flight[V]
	for _, w := range waiters {
		if w.flight, w.leads, w.answer.Err = r.table.join(w.key, request.Goal, w.flight); w.answer.Err != nil {
			continue
		}
		joined = append(joined, w)
		if w.leads {
			started = append(started, w.flight)
		}
	}
	if len(started) > 0 {
		r.Life.Go(func() {
			if r.table.claims > 0 {
				growStack()
			}
			r.search(request, started, 0)
		})
	}
	return joined
}

// growStack takes a new goroutine's stack to the 8 KiB that a call to Redis needs. Doing so deep
// in that call would move every frame, which is a sixth of the work of a hit in Redis.
//
//go:noinline
func growStack() {
	var frame [5 << 10]byte
	runtime.KeepAlive(&frame)
}

// answerMeanwhile serves the stored value to a caller that would otherwise wait for its replacement.
func (r *Resolver[V]) answerMeanwhile(ctx context.Context, goal Goal, w waiter[V]) bool {
	stored := r.Look(ctx, Request[V]{Goal: goal}, w.key)[0]
	if stored.Entry != nil {
		*w.answer = stored
	} else if renewals := w.flight.gatheredBy; renewals != nil {
		renewals.hurry()
	}
	return stored.Entry != nil
}

// answer gives a waiter its flight's result, or reports that it needs another flight.
func (r *Resolver[V]) answer(w *waiter[V], who caller) bool {
	f := w.flight
	if who.goal != Replaced && f.failedAsWrite() {
		return false
	}
	// A refresh is a write, so it fails unless it was stored and announced.
	if f.state == failed || f.goal == Replaced && f.err != nil {
		if !w.leads && !w.lastAttempt && who.born > f.failedBefore {
			w.lastAttempt = true
			return false
		}
		*w.answer = Answer[V]{Err: f.err}
		return true
	}
	if f.state == postponed || !r.ChannelMode.mayHave(who, f.fence.Born, f.validity) {
		return false
	}
	*w.answer = Answer[V]{Entry: &f.entry, Source: Hit, Level: f.depth, Storable: f.storable, Cause: f.err}
	switch {
	case f.state == loaded && w.leads:
		w.answer.Source, w.answer.Level = Loaded, -1
	case f.state == loaded || f.state == absentElsewhere:
		w.answer.Source, w.answer.Level = Shared, -1
	case f.state == awaited:
		w.answer.Source = Shared
	}
	return true
}

// Look searches the levels in the caller's goroutine, on flights that nobody can join. It loads nothing.
func (r *Resolver[V]) Look(ctx context.Context, request Request[V], keys ...string) []Answer[V] {
	request.ctx = ctx
	flights, answers := make([]*flight[V], len(keys)), make([]Answer[V], len(keys))
	for i, key := range keys {
		flights[i] = r.table.unlisted(key, request.Goal)
	}
	r.search(&request, flights, 0)
	for i, f := range flights {
		answers[i].Err = f.err
		if f.state == found {
			answers[i] = Answer[V]{Entry: &f.entry, Level: f.depth}
		}
	}
	return answers
}

// Patience bounds a wait for others' loads: long enough for one to fail and one more to finish.
func (r *Resolver[V]) Patience(ctx context.Context) (context.Context, func()) {
	bound := clock.Later(clock.Later(r.LoadTimeout, r.LoadTimeout), r.LeaseTTL)
	cause := fmt.Errorf("%w: waited %s for the holder of the lease", errs.ErrLoadTimeout, bound)
	return r.Life.WithTimeout(ctx, bound, cause)
}
