package memory

import (
	"hash/fnv"
	"slices"
)

// scanSteps bounds the calls in a scan, since each of them walks every key.
const scanSteps = 16

// Scan returns about count keys, expired ones too, and the next cursor, which is 0 at the end.
func (m *Memory[V]) Scan(cursor uint64, count int) (keys []string, next uint64) {
	if cursor >= scanSteps {
		return nil, 0
	}
	var steps [scanSteps][]string
	hash := fnv.New32a()
	for _, l := range m.levels {
		for key := range l.residents.Keys() {
			hash.Reset()
			_, _ = hash.Write([]byte(key))
			if step := uint64(hash.Sum32() % scanSteps); step >= cursor {
				steps[step] = append(steps[step], key)
			}
		}
	}
	for next = cursor; next < scanSteps && len(keys) < count; next++ {
		keys = append(keys, steps[next]...)
	}
	slices.Sort(keys)
	return slices.Compact(keys), next % scanSteps
}
