package memory

import "cmp"

// Share bounds each level by one of so many equal parts of what its Options allow.
func (m *Memory[V]) Share(parts int) {
	for _, l := range m.levels {
		whole := cmp.Or(l.MaxBytes, int64(l.MaxEntries), defaultMaxEntries)
		l.residents.SetMaximum(uint64(max(whole/int64(max(parts, 1)), 1)))
	}
}
