package tally_test

import (
	"testing"

	"github.com/cachetier/cachetier/cachecore/internal/tally"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestNoAdditionIsLost(t *testing.T) {
	hits := tally.New()
	testenv.Concurrently(200, func(int) bool {
		for range 1000 {
			hits.Add(3)
		}
		return true
	})()
	testenv.Equal(t, "the sum", hits.Sum(), 600_000)
}
