package batch_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/test/testenv"
)

func result[In, Out any](t *testing.T, shared *batch.Batch[In, Out]) Out {
	out, err := shared.Await(t.Context())
	testenv.OK(t, err)
	return out
}

func TestCallsThatFindNoRoomGoTogetherInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := batch.New[int, string, string](batch.Options{AtOnce: 1, MaxSize: 2})
		var batches []*batch.Batch[string, string]
		var places []int
		var order string
		work := func(inputs []string) string {
			order += fmt.Sprint(inputs)
			return fmt.Sprint(inputs)
		}
		ran := b.Alone(0, func() {
			testenv.Equal(t, "room for a second", b.Alone(0, func() { t.Error("it ran") }), false)
			testenv.Equal(t, "room under another key", b.Alone(1, func() {}), true)
			for _, input := range []string{"a", "b", "c"} {
				shared, place := b.Add(0, input, work)
				batches, places = append(batches, shared), append(places, place)
			}
			impatient, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			_, err := batches[0].Await(impatient)
			testenv.Equal(t, "a wait while there is no room", err, context.DeadlineExceeded)
		})
		testenv.Equal(t, "the first", ran, true)
		got := fmt.Sprint(result(t, batches[0]), result(t, batches[1]), result(t, batches[2]), places)
		testenv.Equal(t, "results", got, "[a b][a b][c][0 1 0]")
		testenv.Equal(t, "order", order, "[a b][c]")
		testenv.Equal(t, "room, once all are done", b.Alone(0, func() {}), true)
	})
}

func TestAfterACrowdNoCallGoesAloneUntilOneHadNoCompany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, count := batch.New[int, int, int](batch.Options{AtOnce: 1}), func(inputs []int) int { return len(inputs) }
		b.Alone(0, func() {
			b.Add(0, 1, count)
			b.Add(0, 2, count)
		})
		synctest.Wait()
		testenv.Equal(t, "alone after a batch of two", b.Alone(0, func() {}), false)
		shared, _ := b.Add(0, 3, count)
		testenv.Equal(t, "the size of the next batch", result(t, shared), 1)
		testenv.Equal(t, "alone after that", b.Alone(0, func() {}), true)
	})
}

func TestABatchLingersUntilItIsFullHurriedClosedOrDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		closed := make(chan struct{})
		b := batch.New[int, int, int](batch.Options{AtOnce: 1, MaxSize: 2, Linger: time.Minute, Closed: closed})
		count := func(inputs []int) int { return len(inputs) }
		after := func(step func()) string {
			began := time.Now()
			shared, _ := b.Add(0, 0, count)
			time.Sleep(time.Second)
			step()
			return fmt.Sprint(result(t, shared), time.Since(began))
		}
		testenv.Equal(t, "due", after(func() { b.Hurry(1) }), "1 1m0s")
		testenv.Equal(t, "full", after(func() { b.Add(0, 0, count) }), "2 1s")
		testenv.Equal(t, "hurried", after(func() { b.Hurry(0) }), "1 1s")
		testenv.Equal(t, "closed", after(func() { close(closed) }), "1 1s")
	})
}
