package memory

import (
	"testing"
	"time"
)

func TestOnlyFastRunsOfHitsAreSampled(t *testing.T) {
	const reads = 100_000
	for _, c := range []struct {
		name        string
		gap         time.Duration
		readsPerPut int
		least, most int
	}{
		{"slow hits", sampleInterval, reads, reads, reads},
		{"fast reads, of which some miss", 0, 20, reads, reads},
		{"fast hits", sampleInterval / 100, reads, reads / 100, reads / 40},
	} {
		var s sampler
		taken := 0
		for i := range reads {
			now := time.Hour + time.Duration(i)*c.gap
			if i%c.readsPerPut == 0 {
				s.notePut(now)
			}
			if s.takes(now) {
				taken++
			}
		}
		if taken < c.least || taken > c.most {
			t.Errorf("%s: %d were taken, want %d to %d", c.name, taken, c.least, c.most)
		}
	}
}
