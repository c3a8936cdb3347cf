package intake

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
)

func TestABudgetMakesLargeValuesTakeTurnsAndThenRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, budget := context.Background(), NewBudget(1<<20)
		first, second, small := budget.Hold(), budget.Hold(), budget.Hold()
		if err := errors.Join(first.Grow(ctx, 1<<20), small.Grow(ctx, freeBytes)); err != nil {
			t.Fatal(err)
		}
		if err := second.Grow(ctx, 1<<20); !errors.Is(err, ErrBusy) {
			t.Fatalf("got %v, want ErrBusy", err)
		}
		waiting := make(chan error)
		go func() { waiting <- second.Grow(ctx, 1<<20) }()
		synctest.Wait()
		first.Release()
		if err := <-waiting; err != nil {
			t.Fatal(err)
		}
	})
}
