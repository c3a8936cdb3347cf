package flight

import (
	"errors"
	"testing"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/limit"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestWhoJoinsWhichFlight(t *testing.T) {
	fences := fence.NewTable(clock.New())
	flights := newTable[string](fences, limit.New(4, "flights"), 0)
	join := func(goal Goal, from *flight[string], wantNew bool) *flight[string] {
		t.Helper()
		f, isNew, err := flights.join("k", goal, from)
		testenv.OK(t, err)
		testenv.Equal(t, "is new", isNew, wantNew)
		return f
	}
	first := join(Servable, nil, true)
	testenv.Equal(t, "a second caller's", join(Servable, nil, false), first)

	fences.Break("k", fence.RevokedLease{}, nil)
	second := join(Servable, first, true)
	flights.remove(first, false, nil)
	testenv.Equal(t, "after the broken one has left", join(Servable, nil, false), second)
	flights.remove(second, false, nil)
	testenv.Equal(t, "a slow waiter's, though it has ended", join(Servable, first, false), second)

	ordinary := join(Servable, nil, true)
	refresh := join(Replaced, nil, true)
	testenv.Equal(t, "a refresh fences the ordinary flight", ordinary.fence.Broken(), true)
	testenv.Equal(t, "an ordinary caller's", join(Servable, nil, false), refresh)

	_, _, err := flights.join("other", Servable, nil)
	testenv.Equal(t, "past the limit", errors.Is(err, errs.ErrOverloaded), true)
}

func TestAReadNeverFailsBecauseARefreshCouldNotWrite(t *testing.T) {
	flights := newTable[string](fence.NewTable(clock.New()), limit.New(4, "flights"), 0)
	first, _, _ := flights.join("k", Replaced, nil)
	first.end(failed, errs.ErrUnavailable)
	flights.remove(first, false, nil)
	reader := waiter[string]{flight: first, answer: &Answer[string]{}, lastAttempt: true}
	testenv.Equal(t, "the reader is answered", new(Resolver[string]).answer(&reader, caller{goal: Servable}), false)

	refresh, _, _ := flights.join("k", Replaced, first)
	read, isNew, _ := flights.join("k", Servable, first)
	testenv.Equal(t, "the reader has a flight of its own", isNew && read.goal == Servable, true)
	for goal, want := range map[Goal]*flight[string]{Replaced: refresh, Servable: read} {
		got, _, _ := flights.join("k", goal, first)
		testenv.Equal(t, "the next waiter's flight", got, want)
	}
}

func TestWhoMayHaveAResult(t *testing.T) {
	const born, early, asOf, late = 10, 5, 20, 30
	alone, hears := ChannelMode{}, ChannelMode{HasChannel: true, Receives: true, MaxStaleness: 15}
	eventual := ChannelMode{HasChannel: true, Receives: true, Eventual: true}
	leased := validity{proof: confirmed, asOf: asOf, loadBegan: born}
	for name, c := range map[string]struct {
		mode   ChannelMode
		who    caller
		result validity
		want   bool
	}{
		"before the flight":         {hears, caller{born: early}, validity{proof: bypassed, tagRevoked: true}, true},
		"while the lease was held":  {alone, caller{born: asOf}, leased, true},
		"after that, deaf":          {alone, caller{born: late}, leased, false},
		"after that, trusted":       {hears, caller{born: late, trusted: true}, leased, true},
		"after that, eventual":      {eventual, caller{born: late, trusted: true}, leased, false},
		"after a tag went":          {alone, caller{born: asOf, lastRevocation: asOf}, validity{tagRevoked: true}, false},
		"a refresh, after it began": {hears, caller{goal: Replaced, born: asOf, trusted: true}, leased, false},
		"cut off, within staleness": {hears, caller{born: asOf}, validity{proof: bypassed}, true},
		"cut off, past it":          {hears, caller{born: late}, validity{proof: bypassed}, false},
		"a load that predates it":   {hears, caller{born: early, trusted: true}, validity{proof: predated}, false},
	} {
		testenv.Equal(t, name, c.mode.mayHave(c.who, born, c.result), c.want)
	}
}
