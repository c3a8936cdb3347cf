package miniature

import "math/rand/v2"

const (
	refillPlaces = 256
	// longestRefill keeps a write that only happens to follow a miss from counting as its slow answer.
	longestRefill = 1024
)

// refills follows the time from a client's miss until it stores the value. Reads of the key miss meanwhile, as when
// one pipeline has it twice. That time is counted in reads, since those of a pipeline all come at one moment.
type refills struct {
	reads uint32
	// began has recent misses of the real level, and ends has the refills that only some of the caches would need.
	began, ends [refillPlaces]refill
	// took has the latest times, of so many that were measured.
	took     [refillPlaces]uint32
	measured uint
}

type refill struct {
	id uint64
	at uint32
	// caches has a bit for each.
	caches uint8
}

func (r *refills) realMiss(id uint64) { r.began[id%refillPlaces] = refill{id: id, at: r.reads} }

func (r *refills) realStore(id uint64) {
	if miss := &r.began[id%refillPlaces]; miss.id == id && r.reads-miss.at <= longestRefill {
		r.took[r.measured%refillPlaces], miss.id = r.reads-miss.at, 0
		r.measured++
	}
}

// start gives the refill of some caches as long as one of the real ones took.
func (r *refills) start(id uint64, caches uint8) {
	if caches != 0 && r.measured > 0 {
		r.ends[id%refillPlaces] = refill{id, r.reads + r.took[rand.N(min(r.measured, refillPlaces))], caches}
	}
}

// waiting returns the caches that have not yet been given the key again.
func (r *refills) waiting(id uint64) (caches uint8) {
	if end := &r.ends[id%refillPlaces]; end.id == id && end.at-r.reads <= longestRefill {
		return end.caches
	}
	return 0
}
