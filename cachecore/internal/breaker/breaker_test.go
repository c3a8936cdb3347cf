package breaker_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/breaker"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/test/testenv"
)

const timeout = 2 * time.Second

var errDown = errors.New("down")

// afterFailure runs a test once a call has failed that took so long.
func afterFailure(t *testing.T, took time.Duration, probe func(context.Context) error, test func(*breaker.Breaker)) {
	synctest.Test(t, func(*testing.T) {
		span, c := life.Begin(), clock.New()
		defer span.End()
		b := breaker.New(span, c, timeout)
		time.Sleep(took)
		b.Failed(0, errDown, probe)
		test(b)
	})
}

type verdict struct {
	allowed bool
	waited  time.Duration
}

func ask(b *breaker.Breaker, required bool) verdict {
	began := time.Now()
	return verdict{b.Allow(context.Background(), required) == nil, time.Since(began)}
}

func TestOneConnectionsFailureRefusesNobody(t *testing.T) {
	for _, required := range []bool{false, true} {
		afterFailure(
			t,
			timeout,
			func(context.Context) error { time.Sleep(time.Millisecond); return nil },
			func(b *breaker.Breaker) {
				testenv.Equal(t, "verdict", ask(b, required), verdict{true, time.Millisecond})
			},
		)
	}
}

func TestNobodyWaitsLongForAServerThatHangs(t *testing.T) {
	var thawed chan struct{}
	probe := func(ctx context.Context) error {
		select {
		case <-thawed:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	synctest.Test(t, func(*testing.T) {
		span, c := life.Begin(), clock.New()
		defer span.End()
		b := breaker.New(span, c, timeout)
		thawed = make(chan struct{})
		time.Sleep(timeout)
		b.Failed(0, errDown, probe)
		testenv.Equal(t, "in doubt", ask(b, false), verdict{false, timeout / 8})
		time.Sleep(time.Minute)
		testenv.Equal(t, "optional", ask(b, false), verdict{false, 0})
		testenv.Equal(t, "required", ask(b, true), verdict{false, 50 * time.Millisecond})
		close(thawed)
		synctest.Wait()
		testenv.Equal(t, "open", b.Open(), false)
	})
}

func TestARequiredCallTriesAServerThatFailsQuickly(t *testing.T) {
	afterFailure(t, 0, func(context.Context) error { return errDown }, func(b *breaker.Breaker) {
		testenv.Equal(t, "optional", ask(b, false), verdict{false, 0})
		testenv.Equal(t, "required", ask(b, true), verdict{true, 0})
		b.Succeeded()
		testenv.Equal(t, "after its success", ask(b, false), verdict{true, 0})
	})
}

func TestAFailureAmongSuccessesOpensNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := breaker.New(life.Begin(), clock.New(), timeout)
		time.Sleep(timeout)
		b.Succeeded()
		b.Failed(0, errDown, nil)
		testenv.Equal(t, "open", b.Open(), false)
	})
}
