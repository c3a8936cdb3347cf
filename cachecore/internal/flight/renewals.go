package flight

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/batch"
)

// Renewals gathers background loads that different calls began, for one call of their loader. Only the
// requests of one loader may share it.
type Renewals[V any] struct {
	batches *batch.Batcher[struct{}, *flight[V], struct{}]
}

// NewRenewals returns Renewals that start a load once they have maxKeys, or the first has waited for window.
func (r *Resolver[V]) NewRenewals(maxKeys int, window time.Duration) *Renewals[V] {
	return &Renewals[V]{batch.New[struct{}, *flight[V], struct{}](batch.Options{
		AtOnce: 1, MaxSize: maxKeys, Linger: window, Closed: r.Life.Context().Done(),
	})}
}

// hurry is for a caller that has no value to go on with.
func (g *Renewals[V]) hurry() { g.batches.Hurry(struct{}{}) }

// renew starts the background flights that have taken the place of a request's own.
func (r *Resolver[V]) renew(after *Request[V], flights []*flight[V]) {
	// Nobody waits for a renewal, so it is no part of a loader that it was started from.
	request := &Request[V]{Goal: renewed, Load: after.Load, ctx: r.withoutChain(after.ctx)}
	start := func(flights []*flight[V]) struct{} {
		r.Life.Go(func() { r.search(request, flights, 0) })
		return struct{}{}
	}
	if after.Renewals == nil {
		start(flights)
		return
	}
	for _, f := range flights {
		after.Renewals.batches.Add(struct{}{}, f, start)
	}
}
