package memory

import (
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
)

const (
	sampleInterval = 100 * time.Microsecond
	sampleBurst    = 1024 * sampleInterval
	samplesPerPut  = 32
)

// sampler picks the reads that a memory level's eviction policy hears of, which costs more than
// the read itself. It is all of them, unless they come faster than one a sampleInterval and are
// nearly all hits. Then little is evicted, and a sample ranks the keys as well.
type sampler struct{ next clock.Atomic }

// takes may lose a race, and then takes one read too many.
func (s *sampler) takes(now clock.Instant) bool {
	next := s.next.Load()
	if next > now {
		return false
	}
	s.next.Store(max(next, now-sampleBurst) + sampleInterval)
	return true
}

func (s *sampler) notePut(now clock.Instant) {
	s.next.Store(max(s.next.Load()-samplesPerPut*sampleInterval, now-sampleBurst))
}
