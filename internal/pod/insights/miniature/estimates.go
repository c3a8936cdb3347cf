package miniature

// Share is the part of all keys that is in the sample.
func (m *Model) Share() float64 { return m.share }

// Entries is about how many the real level holds.
func (m *Model) Entries() float64 { return float64(m.caches[Current].count) / m.share }

// IsRough reports whether two real levels of a size may well have hit ratios that are more than 4 points apart. A small
// one adapts after so few reads that its window follows each burst, and goes another way in each run. The still smaller
// ones have taken more steps, and so know sooner whether there are bursts.
func (m *Model) IsRough(size int) bool {
	const fewEntries = 2000
	bursts := false
	for c := range size + 1 {
		bursts = bursts || m.caches[c].meetsBursts()
	}
	return bursts && float64(m.caches[size].count) < fewEntries*m.share
}

// HitRatios takes the counts of the real level. The miniatures say only how each size differs from that, so it matters
// little whether the sample happens to have one of the busiest keys.
func (m *Model) HitRatios(hits, reads float64) (ratios [Sizes]float64) {
	excess := m.gained[Current] - m.lost[Current]
	for c := range ratios {
		shared := excess
		if c != Current {
			shared *= m.sharedError()
		}
		ratios[c] = min(max((hits+m.gained[c]-m.lost[c]-shared)/reads, 0), 1)
	}
	return ratios
}

// sharedError is how much of the current miniature's error the others are taken to have too. Once a cache evicts, part
// of that error is only the luck of its policy, or of the real level's.
func (m *Model) sharedError() float64 {
	const nearlyFull = 0.9
	switch current := &m.caches[Current]; {
	case current.total() < nearlyFull*current.capacity:
		return 1
	case m.IsRough(Current):
		return 0
	default:
		return 0.5
	}
}
