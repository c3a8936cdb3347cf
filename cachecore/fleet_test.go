package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func fleet(t *testing.T, n int, adjust ...func(*options)) []*cache {
	server := testenv.StartRedis(t)
	replicas := make([]*cache, n)
	for i := range replicas {
		replicas[i] = replica(t, server.Addr, adjust...)
	}
	return replicas
}

// herdOn starts three calls on each replica, while the first replica's load runs.
func herdOn(t *testing.T, replicas []*cache, g *gate) (calls []*call) {
	calls = append(calls, g.lead(replicas[0], "k"))
	for i, c := range replicas {
		calls = append(calls, join(t, c, 3, "k", g.load)...)
		testenv.Eventually(t, "a wait for the lease", func() bool { return i == 0 || c.Stats().LeaseWaits > 0 })
	}
	return calls
}

// endAll ends every load in one way, until the calls have returned.
func (g *gate) endAll(calls []*call, end loader) {
	for _, c := range calls {
		for c.pending() {
			select {
			case g.ending <- end:
			case <-c.done:
			}
		}
	}
}

func TestAFailingLoadRunsTwiceForTheWholeTier(t *testing.T) {
	g := newGate()
	calls := herdOn(t, fleet(t, 6), g)
	g.endAll(calls, failing)
	equal(t, "loads", g.calls.Load(), 2)
	for _, c := range calls {
		testenv.Contains(t, fmt.Sprint(c.err), errOrigin.Error())
	}
}

func TestAReplicaThatArrivesDuringTheSecondAttemptMakesNoThird(t *testing.T) {
	replicas, g := fleet(t, 2), newGate()
	calls := append([]*call{g.lead(replicas[0], "k")}, join(t, replicas[0], 1, "k", g.load)...)
	g.ending <- failing
	<-g.entered
	late := waitsForLease(t, replicas[1], g.load)
	g.endAll(append(calls, late), func(context.Context, *load) (string, error) { return "", detailed{} })
	equal(t, "loads", g.calls.Load(), 2)
	remote, isRemote := errors.AsType[*cachecore.RemoteLoadError](late.err)
	equal(t, "a remote error", isRemote, true)
	equal(t, "what it says", remote.Message+", "+string(remote.Detail), "a message, a detail")
}

type detailed struct{}

func (detailed) Error() string         { return "a message" }
func (detailed) FailureDetail() []byte { return []byte("a detail") }

func TestWaitersOnEveryReplicaShareTheSecondAttempt(t *testing.T) {
	g := newGate()
	calls := herdOn(t, fleet(t, 6), g)
	g.ending <- failing
	g.endAll(calls, constant("v"))
	calls[0].fails(t, errOrigin)
	allReturn(t, calls[1:], "v")
	equal(t, "loads", g.calls.Load(), 2)
}

func TestAnAbsenceIsLoadedOnceForTheTierAndNotRemembered(t *testing.T) {
	replicas, g := fleet(t, 6), newGate()
	calls := herdOn(t, replicas, g)
	g.endAll(calls, func(context.Context, *load) (string, error) { return "", cachecore.ErrNotFound })
	equal(t, "loads", g.calls.Load(), 1)
	for _, c := range calls {
		c.fails(t, cachecore.ErrNotFound)
	}
	yields(t, replicas[1], "k", constant("v"), "v")
}

func TestReplicasDoNotQueueForAValueThatIsNotStored(t *testing.T) {
	private := func(_ context.Context, l *load) (string, error) { l.NoStore = true; return "v", nil }
	for name, end := range map[string]loader{"NoStore": private, "too large": constant(strings.Repeat("v", 101))} {
		t.Run(name, func(t *testing.T) {
			g := newGate()
			calls := herdOn(t, fleet(t, 6, func(o *options) { o.MaxValueSize = 100 }), g)
			g.ending <- end
			testenv.Eventually(t, "the others to load at once", func() bool { return g.calls.Load() == 6 })
			g.endAll(calls, constant("v"))
			allReturn(t, calls[4:], "v")
		})
	}
}

func TestAStaleValueStandsInForAnotherReplicasFailure(t *testing.T) {
	replicas, g := fleet(t, 4), newGate()
	yields(t, replicas[0], "k", func(_ context.Context, l *load) (string, error) {
		l.Lifetime, l.StaleIfError = 1, testenv.Patience
		return "old", nil
	}, "old")
	calls := herdOn(t, replicas, g)
	g.endAll(calls, failing)
	allReturn(t, calls, "old")
	equal(t, "loads", g.calls.Load(), 2)
}

func TestABatchThatTakesOverAnothersStaysOneBatch(t *testing.T) {
	for _, size := range []int{200, 3000} {
		replicas, keys := fleet(t, 2), numbered(size)
		entered, fail := make(chan struct{}), make(chan struct{})
		first := asyncErr(func() error {
			_, err := replicas[0].GetSetMany(ctx, keys, func(context.Context, []*load) (map[string]string, error) {
				close(entered)
				<-fail
				return nil, errOrigin
			}, 0)
			return err
		})
		<-entered
		var values map[string]string
		second := asyncErr(func() (err error) {
			values, err = replicas[1].GetSetMany(ctx, keys, allAre("v"), 0)
			return err
		})
		testenv.Eventually(t, "the waits", func() bool { return replicas[1].Stats().LeaseWaits >= uint64(size) })
		close(fail)
		first.fails(t, errOrigin)
		second.returns(t, "")
		equal(t, "values", len(values), size)
		// Leases end a round trip at a time, and a busy machine can leave a gap between two of those.
		if loads := replicas[1].Stats().Loads; loads > 1+uint64(size/500)+2 {
			t.Errorf("%d keys took %d calls of the loader", size, loads)
		}
	}
}

func refresh(c *cache, l loader) *call {
	return async(func() (string, error) { return c.Refresh(ctx, "k", l, 0) })
}

func TestLateRefreshesShareTheNextLoad(t *testing.T) {
	bubble(t, options{}, func(t *testing.T, c *cache) {
		g := newGate()
		first := refresh(c, g.load)
		<-g.entered
		var late []*call
		for range 10 {
			late = append(late, refresh(c, g.load))
		}
		synctest.Wait()
		g.ending <- constant("old")
		first.returns(t, "old")
		g.endAll(late, constant("new"))
		allReturn(t, late, "new")
		equal(t, "loads", g.calls.Load(), 2)
		holds(t, c, "k", "new")
	})
}

func TestLateRefreshesOnEveryReplicaShareTheNextLoad(t *testing.T) {
	replicas, g := fleet(t, 4), newGate()
	ok(t, replicas[0].Set(ctx, "k", "oldest", 0))
	first := refresh(replicas[0], g.load)
	<-g.entered
	var late []*call
	for _, c := range slices.Repeat(replicas, 3) {
		late = append(late, refresh(c, g.load))
	}
	awaitParked(t, 13)
	for _, c := range replicas[1:] {
		testenv.Eventually(t, "a wait for the lease", func() bool { return c.Stats().LeaseWaits > 0 })
	}
	var loads atomic.Int32
	g.ending <- constant("old")
	first.returns(t, "old")
	g.endAll(late, func(context.Context, *load) (string, error) { loads.Add(1); return "new", nil })
	allReturn(t, late, "new")
	equal(t, "further loads", loads.Load(), 1)
	for _, c := range replicas {
		holds(t, c, "k", "new")
	}
}
