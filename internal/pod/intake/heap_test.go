package intake

import (
	"context"
	"errors"
	"runtime/debug"
	"testing"
	"testing/synctest"
	"time"
)

var ballast []byte

func TestAFullHeapKeepsLargeValuesOutUntilItHasRoom(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(32 << 20))
	synctest.Test(t, func(t *testing.T) {
		hold := NewBudget(8 << 20).Hold()
		grow := func(n int64, want error, wantWait time.Duration) {
			defer hold.Release()
			began := time.Now()
			if err := hold.Grow(context.Background(), n); !errors.Is(err, want) || time.Since(began) != wantWait {
				t.Fatalf("%d bytes: got %v after %s, want %v after %s", n, err, time.Since(began), want, wantWait)
			}
		}
		ballast = make([]byte, 40<<20)
		grow(freeBytes, nil, 0)
		grow(1<<20, ErrBusy, patience)
		grow(1<<20, ErrBusy, 0)
		ballast = nil // only a collection shows the room
		time.Sleep(collectEvery)
		grow(1<<20, nil, 0)
		ballast = make([]byte, 40<<20)
		grow(1<<20, ErrBusy, patience)
		ballast = nil
	})
}
