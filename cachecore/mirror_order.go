package cachecore

import (
	"errors"
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
)

var errOutOfOrder = errors.New("the copy may be older than one before it")

// copyOrder sees to it that no copy of one Fetch is older than one before it. A copy is not if it is still current
// at the end, evicted or not. Nor is one of the call's own load, while none before it can be newer than that load.
type copyOrder[V any] struct {
	levels *levels.Stack[V]
	began  clock.Instant
	// fences are those of the names after the first.
	fences []fence.Fence
	// lastLoaded is the birth of the latest copy that the call has loaded. A second load has later ones.
	lastLoaded clock.Instant
	mayBeNewer bool
}

func (m *Mirror[V]) beginOrder(names []string) copyOrder[V] {
	o := copyOrder[V]{levels: m.cache.levels, began: m.cache.levels.Clock.Now()}
	for i := 1; i < len(names); i++ {
		o.fences = append(o.fences, o.levels.Fences.Raise(names[i]))
	}
	return o
}

func (o *copyOrder[V]) end() {
	for _, f := range o.fences {
		f.Release()
	}
}

// admits takes each answer in turn, with those before it.
func (o *copyOrder[V]) admits(before []flight.Answer[V], answer flight.Answer[V]) bool {
	e := answer.Entry
	switch {
	case e == nil:
		o.mayBeNewer = true
		return false
	case answer.Source == flight.Loaded && !o.mayBeNewer && e.Born > o.lastLoaded:
		o.lastLoaded = e.Born
		return true
	case answer.Source == flight.Hit:
		o.mayBeNewer = o.mayBeNewer || e.Born >= o.began
	default: // unless it is a name that the call has twice, another's load may have ended after the call's own
		isOwn := func(a flight.Answer[V]) bool { return a.Entry == e && a.Source == flight.Loaded }
		o.mayBeNewer = o.mayBeNewer || !slices.ContainsFunc(before, isOwn)
	}
	return len(before) == 0 || answer.Storable && !o.fences[len(before)-1].Broken() &&
		o.levels.Clock.Now() < e.FreshUntil && o.levels.Memory.Current(e)
}
