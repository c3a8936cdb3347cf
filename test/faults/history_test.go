//go:build faults

package faults

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

// history is what the clients saw. Every value is a number that is stored once.
type history struct {
	began time.Time

	mu sync.Mutex
	// values is by number.
	values        []value
	reads         []read
	invalidations []invalidation
}

// value is ordered no later than bornBy: when its load began, or its write returned.
// A write that failed may take effect at any time.
type value struct {
	key    string
	bornBy time.Duration
}

const unknown = time.Duration(math.MaxInt64)

type read struct {
	key, value     string
	call, returned time.Duration
	duringFault    bool
}

func (r read) String() string { return r.key + " at " + r.call.String() }

// invalidation is a write or an invalidation that succeeded.
type invalidation struct {
	key            string
	call, returned time.Duration
}

func (h *history) now() time.Duration { return time.Since(h.began) }

func (h *history) newValue(key string, bornBy time.Duration) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.values = append(h.values, value{key, bornBy})
	return strconv.Itoa(len(h.values) - 1)
}

func (h *history) addRead(r read) {
	h.mu.Lock()
	defer h.mu.Unlock()
	r.returned = h.now()
	h.reads = append(h.reads, r)
}

// replaced records a success. written is the new value, if it was a write.
func (h *history) replaced(key string, call time.Duration, written string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.invalidations = append(h.invalidations, invalidation{key, call, h.now()})
	if n, err := strconv.Atoi(written); err == nil {
		h.values[n].bornBy = h.now()
	}
}

// bornBy is negative, and so always a violation, for a value that was never the key's.
func (h *history) bornBy(r read) time.Duration {
	if n, err := strconv.Atoi(r.value); err == nil && n >= 0 && n < len(h.values) && h.values[n].key == r.key {
		return h.values[n].bornBy
	}
	return -1
}

// step is an operation of the model, whose state is the start of the latest completed invalidation.
// A read may miss, but may not return a value from before that.
type step struct {
	key    string
	isRead bool
	at     time.Duration
}

var model = porcupine.Model{
	Init: func() any { return time.Duration(0) },
	Step: func(state, input, _ any) (bool, any) {
		floor, s := state.(time.Duration), input.(step)
		if s.isRead {
			return s.at >= floor, floor
		}
		return true, max(floor, s.at)
	},
	Partition: partition,
}

// partition splits by key, and then into windows, since porcupine's memory grows with the square of
// a history. Each window starts with the floor that the one before it reached.
func partition(operations []porcupine.Operation) (windows [][]porcupine.Operation) {
	slices.SortFunc(operations, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
	byKey := map[string][]porcupine.Operation{}
	for _, op := range operations {
		byKey[op.Input.(step).key] = append(byKey[op.Input.(step).key], op)
	}
	for _, all := range byKey {
		var floor time.Duration
		for window := range slices.Chunk(all, 500) {
			windows = append(windows, append([]porcupine.Operation{{Input: step{at: floor}, Call: -2, Return: -1}}, window...))
			for _, op := range window {
				if s := op.Input.(step); !s.isRead {
					floor = max(floor, s.at)
				}
			}
		}
	}
	return windows
}

// coherent checks the chosen reads, letting each invalidation take effect as late as grace after it returned.
func (h *history) coherent(grace time.Duration, chosen func(read) bool) bool {
	var operations []porcupine.Operation
	for _, r := range h.reads {
		if chosen(r) {
			operations = append(operations, porcupine.Operation{Input: step{r.key, true, h.bornBy(r)}, Call: int64(r.call), Return: int64(r.returned)})
		}
	}
	for _, i := range h.invalidations {
		due := int64(i.returned + grace)
		operations = append(operations, porcupine.Operation{Input: step{i.key, false, i.call}, Call: due, Return: due})
	}
	return porcupine.CheckOperations(model, operations)
}

// staleness finds the stale reads, and how long the worst began after its value's replacement had returned.
func (h *history) staleness() (stale []read, worst time.Duration) {
	byKey := map[string][]invalidation{}
	for _, i := range h.invalidations {
		byKey[i.key] = append(byKey[i.key], i)
	}
	for _, list := range byKey {
		slices.SortFunc(list, func(a, b invalidation) int { return cmp.Compare(a.call, b.call) })
		for i := len(list) - 2; i >= 0; i-- { // each becomes the earliest return from there on
			list[i].returned = min(list[i].returned, list[i+1].returned)
		}
	}
	for _, r := range h.reads {
		list := byKey[r.key]
		first, _ := slices.BinarySearchFunc(list, h.bornBy(r), func(i invalidation, t time.Duration) int { return cmp.Compare(i.call, t) })
		if first < len(list) && list[first].returned < r.call {
			stale, worst = append(stale, r), max(worst, r.call-list[first].returned)
		}
	}
	return stale, worst
}
