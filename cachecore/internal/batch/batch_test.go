package batch_test

import (
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/cachetier/cachetier/cachecore/internal/batch"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestCallsThatFindNoLaneGoTogetherInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := batch.New(1, 2, func(inputs []string) string { return fmt.Sprint(inputs) })
		var batches []*batch.Batch[string, string]
		var places []int
		ran := b.Alone(func() {
			testenv.Equal(t, "a second lane", b.Alone(func() { t.Error("it ran") }), false)
			for _, input := range []string{"a", "b", "c"} {
				shared, place := b.Add(input)
				batches, places = append(batches, shared), append(places, place)
			}
			synctest.Wait()
			testenv.Equal(t, "the result while the lane is taken", batches[0].Result, "")
		})
		synctest.Wait()
		testenv.Equal(t, "the first lane", ran, true)
		testenv.Equal(
			t,
			"results",
			fmt.Sprint(batches[0].Result, batches[1].Result, batches[2].Result, places),
			"[a b][a b][c][0 1 0]",
		)
		testenv.Equal(t, "the lane, once all are done", b.Alone(func() {}), true)
	})
}

func TestAfterACrowdNoCallGoesAloneUntilOneHadNoCompany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := batch.New(1, 10, func(inputs []int) int { return len(inputs) })
		b.Alone(func() {
			b.Add(1)
			b.Add(2)
		})
		synctest.Wait()
		testenv.Equal(t, "alone after a batch of two", b.Alone(func() {}), false)
		shared, _ := b.Add(3)
		synctest.Wait()
		testenv.Equal(t, "the size of the next batch", shared.Result, 1)
		testenv.Equal(t, "alone after that", b.Alone(func() {}), true)
	})
}
