//go:build faults

package faults

import (
	"fmt"
	"slices"
	"strings"
)

const slotSize = 4

// Few hot keys make clients meet on them, and more make batches overlap in part.
var (
	hotPages = []string{"/p0", "/p1", "/p2"}
	hotKeys  = []string{"k0", "k1", "{k2"}
	// tagged is only ever written with its own name as a tag, so that the tag invalidates it.
	tagged     = []string{"tagged"}
	batchPages = names(64, func(i int) string { return fmt.Sprint("/b", i) })
	// batchKeys share a Cluster slot in groups of slotSize, as MSET needs.
	batchKeys  = names(64, func(i int) string { return fmt.Sprintf("{b%d}%d", i/slotSize, i) })
	largeKeys  = []string{"large0", "huge0"}
	largePages = []string{"/large0", "/huge0"}

	everyKey = slices.Concat(hotPages, hotKeys, tagged, batchPages, batchKeys, largeKeys, largePages)
)

func names(count int, name func(i int) string) []string {
	all := make([]string, count)
	for i := range all {
		all[i] = name(i)
	}
	return all
}

// sizeOf gives large values a size on each side of 256 KiB, where the channel stops carrying them
// and Redis is read in another way.
func sizeOf(key string) int {
	switch name := strings.TrimPrefix(key, "/"); {
	case strings.HasPrefix(name, "large"):
		return 250 << 10
	case strings.HasPrefix(name, "huge"):
		return 300 << 10
	default:
		return 0
	}
}

// operation is one kind of call. A client picks it in proportion to its weight.
type operation struct {
	weight int
	// changes is set for one that is allowed to fail while Redis does.
	changes bool
	choose  chooser
	run     func(c *client, keys []string) error
	// clears is set for one that concerns every key, and counts as one operation.
	clears bool
}

type chooser func(c *client) (keys []string)

func oneOf(lists ...[]string) chooser { return runOf(1, slices.Concat(lists...)) }

func runOf(count int, keys []string) chooser {
	return func(c *client) []string {
		first := c.random.IntN(len(keys) - count + 1)
		return slices.Clone(keys[first : first+count])
	}
}

func slotOf(keys []string) chooser {
	return func(c *client) []string { return keys[c.random.IntN(len(keys)/slotSize)*slotSize:][:slotSize] }
}

func reading(weight int, choose chooser, get func([]string) ([]string, error)) operation {
	run := func(c *client, keys []string) error { return c.read(keys, get) }
	return operation{weight: weight, choose: choose, run: run}
}

func writing(weight int, choose chooser, set func(keys, values []string) error) operation {
	run := func(c *client, keys []string) error { return c.write(keys, set) }
	return operation{weight: weight, changes: true, choose: choose, run: run}
}

func invalidating(weight int, choose chooser, remove func([]string) error) operation {
	run := func(c *client, keys []string) error { return c.invalidate(keys, remove) }
	return operation{weight: weight, changes: true, choose: choose, run: run}
}

func clearing(removeAll func([]string) error) operation {
	op := invalidating(1, func(*client) []string { return everyKey }, removeAll)
	op.clears = true
	return op
}
