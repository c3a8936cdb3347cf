package cachecore

import "time"

const (
	sampleInterval = 100 * time.Microsecond
	sampleBurst    = 1024 * sampleInterval
	samplesPerPut  = 32
)

// sampler picks the reads that a memory level's eviction policy hears of, which costs more than
// the read itself. It is all of them, unless they come faster than one a sampleInterval and are
// nearly all hits. Then little is evicted, and a sample ranks the keys as well.
type sampler struct{ next atomicInstant }

// takes may lose a race, and then takes one read too many.
func (s *sampler) takes(now instant) bool {
	next := s.next.load()
	if next > now {
		return false
	}
	s.next.store(max(next, now-sampleBurst) + sampleInterval)
	return true
}

func (s *sampler) notePut(now instant) {
	s.next.store(max(s.next.load()-samplesPerPut*sampleInterval, now-sampleBurst))
}
