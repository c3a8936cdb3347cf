package flight

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// search takes flights down from a level. Each finishes where it finds its entry, or after the loader.
func (r *Resolver[V]) search(request *Request[V], flights []*flight[V], depth int) {
	for ; depth < len(r.Levels.All) && len(flights) > 0; depth++ {
		l := &r.Levels.All[depth]
		_, span := startSpan(request.ctx, spanName(l), depth)
		switch {
		case l.Memory != nil:
			r.searchMemory(request, flights, depth)
		case l.External.Redis != nil:
			r.searchRedis(request, flights, l.External)
		default:
			r.searchCustom(request, flights, l.External)
		}
		span.End()
		if !request.Quiet && !isWarming(request.ctx) {
			count(l, flights)
		}
		var held []*flight[V]
		if flights, held = r.finishEnded(request, flights); len(held) > 0 {
			// They wait by themselves: to wait with the others' leases in hand could deadlock.
			r.Life.Go(func() { r.awaitLeases(request, held, l.External) })
		}
	}
	if request.Load == nil {
		for _, f := range flights {
			f.state = missed
		}
		r.finish(request, flights)
	} else if len(flights) > 0 {
		r.load(request, flights)
	}
}

// finishEnded finishes the flights that have ended, and returns those that go on and those that must wait.
func (r *Resolver[V]) finishEnded(request *Request[V], flights []*flight[V]) (onward, held []*flight[V]) {
	var ended []*flight[V]
	for _, f := range flights {
		switch f.state {
		case searching:
			onward = append(onward, f)
		case awaitingLease:
			held = append(held, f)
		default:
			ended = append(ended, f)
		}
	}
	r.finish(request, ended)
	return onward, held
}

func count[V any](l *levels.Level[V], flights []*flight[V]) {
	var hits int64
	for _, f := range flights {
		if f.state == found {
			hits++
		}
	}
	l.Hits.Add(hits)
	l.Misses.Add(int64(len(flights)) - hits)
}

func (r *Resolver[V]) searchMemory(request *Request[V], flights []*flight[V], depth int) {
	quiet := request.Quiet || request.Goal == Replaced
	for _, f := range flights {
		e, held := r.Levels.Memory.Find(r.Levels.All[depth].Memory, f.fence.Key, quiet)
		if held && f.offer(e, depth, r.clock.Now(), r.RefreshAhead) == nil && f.proof == confirmed {
			f.proof = unconfirmed
		}
	}
}

func (r *Resolver[V]) searchCustom(request *Request[V], flights []*flight[V], l *levels.External[V]) {
	for _, f := range flights {
		asked, asOf := r.clock.Now(), r.clock.LastTick()
		// Like memory, a private level is only as current as what this process has heard.
		if request.Goal == Replaced || l.Private && !r.Levels.Memory.Trusted(asked) {
			return
		}
		reading, err := l.Custom.Read(request.ctx, l.ReadMode() != shard.Optional, f.fence.Key)
		if err != nil {
			if err = r.Levels.ReadFailed(request.ctx, l, l.ReadMode(), err); err != nil {
				f.end(failed, err)
			}
			continue
		}
		e, held := r.Levels.Decode(l, f.fence.Key, reading, asked)
		e.Born = f.fence.Born
		if !held {
			continue
		}
		switch skipped := f.offer(e, l.Depth, r.clock.Now(), r.RefreshAhead); {
		case l.Private:
		case skipped == nil:
			f.encoded = entry.Encoded[V]{Record: reading.Record, Codec: l.Codec}
			f.confirm(asOf)
		default: // an invalidation goes on from here to any lease that the flight has
			f.basis = skipped
		}
	}
}

// startSpan follows the caller's own span, so tracing needs no option and costs nothing without one.
// Spans carry no key, which may be private.
func startSpan(ctx context.Context, name string, depth int) (context.Context, trace.Span) {
	parent := trace.SpanFromContext(ctx)
	if !parent.IsRecording() {
		return ctx, trace.SpanFromContext(context.Background())
	}
	level := trace.WithAttributes(attribute.Int("cachecore.level", depth))
	return parent.TracerProvider().Tracer("cachecore").Start(ctx, name, level)
}

func spanName[V any](l *levels.Level[V]) string {
	switch {
	case l.Memory != nil:
		return "cachecore memory"
	case l.External.Redis != nil:
		return "cachecore redis"
	default:
		return "cachecore custom"
	}
}

// Loader makes a LoadOutput for each LoadInput, in the same order. A key that the origin lacks is no error.
type Loader[V any] func(ctx context.Context, inputs []LoadInput[V]) ([]LoadOutput[V], error)

// LoadInput is one key to load.
type LoadInput[V any] struct {
	Key string
	// Previous is the expired value that the load replaces, or nil.
	Previous *V
}

// LoadOutput is what a load made for one key, and how it is to be stored.
type LoadOutput[V any] struct {
	Value      V
	Kind       record.Kind
	Lifetime   time.Duration
	Attributes entry.Attributes
	NoStore    bool
	// Empty is a Nil that is a result all the same, such as a slice of no rows.
	Empty bool
	// Err fails this key alone.
	Err error
	// FromStart counts Lifetime from before the load, as a copy must that may not outlive its source.
	FromStart bool
}

// load makes one load for all flights, and finishes them.
func (r *Resolver[V]) load(request *Request[V], flights []*flight[V]) {
	for _, f := range flights {
		if err := r.backoffs.pending(f.fence.Key); err != nil && r.standIn(f) != nil {
			f.end(postponed, err)
		}
	}
	if flights, _ = r.finishEnded(request, flights); len(flights) == 0 {
		return
	}
	inputs, began := make([]LoadInput[V], len(flights)), r.clock.Tick()
	for i, f := range flights {
		f.state, f.depth, f.loadBegan, inputs[i].Key = loading, len(r.Levels.All), began, f.fence.Key
		if p := f.basis; p != nil && p.Kind == record.Value && r.stillValid(f, p) {
			inputs[i].Previous = new(p.Value)
		}
	}
	ctx, cancel := r.Life.WithTimeout(request.ctx, r.LoadTimeout, r.loadTimeout)
	outputs, err := r.runLoader(ctx, request.Load, inputs)
	for i, f := range flights {
		switch {
		case err != nil:
			f.failLoad(err)
		case outputs[i].Err != nil:
			f.failLoad(outputs[i].Err)
		default:
			r.takeOutput(f, &outputs[i])
		}
	}
	r.settle(request, flights)
	cancel()
	r.handOver(request, flights)
}

func (r *Resolver[V]) stillValid(f *flight[V], p *previous[V]) bool {
	return !f.fence.Broken() && !r.Levels.Fences.Revoked(p.Born, p.Tags)
}

// ownFailures say nothing about the origin, so other processes make their own attempt.
var ownFailures = []error{errs.ErrClosed, errs.ErrOverloaded, errs.ErrRecursiveLoad}

func (f *flight[V]) failLoad(err error) {
	switch f.end(failed, err); {
	case slices.ContainsFunc(ownFailures, func(own error) bool { return errors.Is(err, own) }):
	case f.failedBefore == 0:
		f.outcome = redisstore.FirstFailure
	default:
		f.outcome = redisstore.Failure
	}
}

func (r *Resolver[V]) takeOutput(f *flight[V], output *LoadOutput[V]) {
	negative := output.Kind != record.Value && (!output.Empty || r.NegativeTTL > 0)
	if negative {
		output.Lifetime, output.Attributes.Windows, output.Attributes.Fixed = r.NegativeTTL, record.Windows{}, true
	}
	f.state = loaded
	if !output.NoStore && len(r.Levels.All) > 0 && (!negative || output.Lifetime > 0) {
		maker := r.Levels.Maker
		lifetime := maker.Jittered(output.Lifetime)
		f.entry, f.encoded, f.err = maker.New(f.fence.Key, output.Value, output.Kind, lifetime, output.Attributes)
		f.storable = f.err == nil
	}
	// A value that cannot be stored is still what its callers asked for.
	unfit := errors.Is(f.err, errs.ErrEncode) || errors.Is(f.err, errs.ErrValueTooLarge)
	if f.err != nil && (!unfit || f.goal == Replaced) {
		f.failLoad(f.err)
		return
	}
	if !f.storable {
		f.entry = entry.Entry[V]{
			Value: output.Value, Kind: output.Kind, Attributes: &output.Attributes, FreshUntil: clock.Never,
		}
	}
	if output.FromStart && output.Lifetime > 0 {
		f.entry.FreshUntil = min(f.entry.FreshUntil, clock.Later(f.loadBegan, output.Lifetime))
	}
	switch f.entry.Born = f.fence.Born; {
	case f.storable && f.goal == Replaced:
		f.outcome = redisstore.Stored
	case f.storable:
	case output.Kind != record.Value && !output.NoStore:
		f.outcome = redisstore.Absence
	default:
		f.outcome = redisstore.Unstored
	}
	if unfit {
		r.Levels.Report(fmt.Errorf("a loaded value was not stored: %w", f.err))
	}
}

type warmingKey struct{}

// Warming marks searches that no caller has asked for, and that so count as neither hits nor misses of a level.
func Warming(ctx context.Context) context.Context { return context.WithValue(ctx, warmingKey{}, true) }

func isWarming(ctx context.Context) bool { return ctx.Value(warmingKey{}) != nil }
