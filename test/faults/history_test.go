//go:build faults

package faults

import (
	"math"
	"sort"
	"strconv"
	"strings"
	"sync"
	"time"
)

// history judges each read when it returns, by one rule: a read may miss, but may not return a value from before
// the start of a change that had returned when the read began. Everything that the rule needs has happened by then,
// so no read is kept, and memory grows only with values and changes.
type history struct {
	now func() time.Duration

	mu sync.Mutex
	// values is by number. Each is made once, so a read tells which write or load it saw.
	values []value
	// changes is by key, in the order in which they returned.
	changes map[string][]change
	hits    int
}

// value is ordered no later than bornBy: when its load began, or its write returned.
type value struct {
	key    string
	size   int
	bornBy time.Duration
}

// unknown is the bornBy of a write that may still take effect.
const unknown = time.Duration(math.MaxInt64)

// change is a write or an invalidation that succeeded. No value born before floor may be read after it returned.
type change struct{ floor, returned time.Duration }

func newHistory(now func() time.Duration) *history {
	return &history{now: now, changes: map[string][]change{}}
}

// newValue returns a value's number and a space, repeated to at least size bytes.
func (h *history) newValue(key string, size int, bornBy time.Duration) string {
	h.mu.Lock()
	number := len(h.values)
	h.values = append(h.values, value{key, size, bornBy})
	h.mu.Unlock()
	return spell(number, size)
}

func spell(number, size int) string {
	word := strconv.Itoa(number) + " "
	return strings.Repeat(word, size/len(word)+1)
}

// find returns nil for a text that was never made for the key, or is damaged.
func (h *history) find(key, text string) *value {
	word, _, _ := strings.Cut(text, " ")
	number, err := strconv.Atoi(word)
	if err != nil || number < 0 || number >= len(h.values) {
		return nil
	}
	if v := &h.values[number]; v.key == key && text == spell(number, v.size) {
		return v
	}
	return nil
}

// settled records that the cache has answered a write. Even if the answer was an error, the write may not take
// effect after a change that begins from now on.
func (h *history) settled(keys, texts []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, text := range texts {
		h.find(keys[i], text).bornBy = h.now()
	}
}

// changed records the success of a write or an invalidation that began at call.
func (h *history) changed(keys []string, call time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	returned := h.now()
	for _, key := range keys {
		earlier, floor := h.changes[key], call
		if len(earlier) > 0 {
			floor = max(floor, earlier[len(earlier)-1].floor)
		}
		h.changes[key] = append(earlier, change{floor, returned})
	}
}

// judge takes what a read that began at call returned. staleBy is how long the value had been replaced by then.
func (h *history) judge(key, text string, call time.Duration) (staleBy time.Duration, genuine bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.hits++
	v := h.find(key, text)
	if v == nil {
		return 0, false
	}
	changes := h.changes[key]
	first := sort.Search(len(changes), func(i int) bool { return changes[i].floor > v.bornBy })
	if first == len(changes) {
		return 0, true
	}
	return max(call-changes[first].returned, 0), true
}

// predates reports whether a value was born before a moment.
func (h *history) predates(key, text string, moment time.Duration) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	v := h.find(key, text)
	return v != nil && v.bornBy < moment
}
