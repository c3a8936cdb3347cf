package miniature

import (
	"math"
	"math/rand/v2"
)

// queue is where a cache has an entry. The entry with the same index is the queue's head.
type queue uint8

const (
	nowhere queue = iota
	window
	probation
	protected
	queues
)

// These are otter's.
const (
	firstWindowShare = 0.01
	protectedShare   = 0.8
	firstStep        = 0.0625
	stepDecay        = 0.98
	restartAtChange  = 0.05
	// A candidate that is used this often is sometimes admitted in place of one that is used no less.
	warm, warmAdmittedOneIn = 6, 128
)

// cache is one size. Its policy is that of a memory level, W-TinyLFU (Einziger, Friedman and Manes, 2017): new entries
// wait in a window, whose size adapts, and then displace only those that are used less often.
type cache struct {
	index   int
	entries *[places]entry
	// whole is the size that it stands for, and capacity its own.
	whole, capacity float64
	share           float64
	// An entry counts for its weight, but from least to most.
	least, most uint32
	used        [queues]int64
	count       int
	sketch      sketch

	windowShare, protectedShare float64
	step, lastRatio             float64
	hits, additions             float64
	// Of so many steps, restarts followed a jump in the hit ratio, and so were as large as the first.
	steps, restarts float64
}

func (c *cache) init(index int, entries *[places]entry, whole float64, maxEntries int) {
	c.index, c.entries, c.whole = index, entries, whole
	c.windowShare, c.protectedShare, c.step = firstWindowShare, protectedShare*(1-firstWindowShare), -firstStep
	if maxEntries > 0 {
		c.least = uint32(min(whole/float64(maxEntries+1)+1, math.MaxUint32))
	}
	for q := window; q < queues; q++ {
		*c.slot(index16(q)) = slot{previous: index16(q), next: index16(q)}
	}
}

// setShare takes a cache from which the entries outside the sample have gone.
func (c *cache) setShare(share float64) {
	if c.share > 0 {
		c.sketch.period *= share / c.share
		c.sketch.counted *= share / c.share
	}
	c.share, c.capacity = share, c.whole*share
	// A value that is small for the real cache must not fill its miniature.
	const largestPart = 1.0 / 16
	c.most = uint32(min(c.capacity*max(share, largestPart)+1, math.MaxUint32))
	c.used = [queues]int64{}
	for i := firstPlace; i < places; i++ {
		if q := c.slot(i).queue; q != nowhere {
			c.used[q] += c.weight(i)
		}
	}
}

func (c *cache) slot(i index16) *slot { return &c.entries[i].slots[c.index] }

func (c *cache) weight(i index16) int64 { return int64(min(max(c.entries[i].weight, c.least), c.most)) }

func (c *cache) total() float64 {
	return float64(c.used[window] + c.used[probation] + c.used[protected])
}

// first returns zero for an empty queue.
func (c *cache) first(q queue) index16 { return c.after(index16(q)) }

func (c *cache) after(i index16) index16 {
	if next := c.slot(i).next; next >= firstPlace {
		return next
	}
	return 0
}

func (c *cache) unlink(i index16) {
	s := c.slot(i)
	c.slot(s.previous).next, c.slot(s.next).previous = s.next, s.previous
}

func (c *cache) linkAfter(previous, i index16) {
	s, next := c.slot(i), c.slot(previous).next
	s.previous, s.next = previous, next
	c.slot(previous).next, c.slot(next).previous = i, i
}

// move puts an entry at the end of a queue.
func (c *cache) move(i index16, to queue) {
	if s := c.slot(i); s.queue != to {
		weight := c.weight(i)
		c.used[s.queue] -= weight
		c.used[to] += weight
		s.queue = to
	}
	c.unlink(i)
	c.linkAfter(c.slot(index16(to)).previous, i)
}

func (c *cache) remove(i index16) {
	if s := c.slot(i); s.queue != nowhere {
		c.unlink(i)
		c.used[s.queue] -= c.weight(i)
		c.count--
		s.queue = nowhere
	}
}

// use is a read or a write of an entry that the cache has.
func (c *cache) use(i index16) {
	c.sketch.count(c.entries[i].id)
	c.hits++
	if q := c.slot(i).queue; q != probation {
		c.move(i, q)
	} else {
		c.move(i, protected)
		c.demote()
	}
	c.adapt()
}

func (c *cache) demote() {
	for float64(c.used[protected]) > c.protectedShare*c.capacity && c.first(protected) != 0 {
		c.move(c.first(protected), probation)
	}
}

func (c *cache) add(i index16) {
	weight, last := c.weight(i), c.slot(index16(window)).previous
	if float64(c.entries[i].weight) > c.windowShare*c.whole {
		last = index16(window)
	}
	c.linkAfter(last, i)
	c.slot(i).queue = window
	c.used[window] += weight
	c.count++
	if c.total() >= c.capacity/2 {
		c.sketch.fit(c.count, c.share)
	}
	c.sketch.count(c.entries[i].id)
	c.additions++
	c.evict()
	c.adapt()
}

// evict lets each entry that leaves the window compete once with the next to go.
func (c *cache) evict() {
	var candidate index16
	for float64(c.used[window]) > c.windowShare*c.capacity && c.first(window) != 0 {
		leaving := c.first(window)
		c.move(leaving, probation)
		if candidate == 0 {
			candidate = leaving
		}
	}
	for c.total() > c.capacity {
		if candidate == 0 {
			candidate = c.first(window)
		}
		loser := c.victim()
		if candidate != 0 {
			if !c.admits(candidate, loser) {
				loser = candidate
			}
			candidate = c.after(candidate)
		}
		if loser == candidate {
			candidate = c.after(candidate)
		}
		c.remove(loser)
	}
}

func (c *cache) victim() index16 {
	if i := c.first(probation); i != 0 {
		return i
	}
	if i := c.first(protected); i != 0 {
		return i
	}
	return c.first(window)
}

func (c *cache) admits(candidate, victim index16) bool {
	frequency := c.sketch.frequency(c.entries[candidate].id)
	return frequency > c.sketch.frequency(c.entries[victim].id) || frequency >= warm && rand.N(warmAdmittedOneIn) == 0
}

// adapt moves the window's size on in the direction that last raised the hit ratio.
func (c *cache) adapt() {
	uses := c.hits + c.additions
	if uses < c.sketch.period {
		return
	}
	ratio := c.hits / uses
	c.hits, c.additions = 0, 0
	if c.sketch.width == 0 || c.total() < c.capacity/2 {
		return
	}
	step := c.step
	if ratio < c.lastRatio {
		step = -step
	}
	c.step = stepDecay * step
	if math.Abs(ratio-c.lastRatio) >= restartAtChange {
		c.step = math.Copysign(firstStep, step)
		c.restarts++
	}
	c.lastRatio = ratio
	c.steps++
	c.resizeWindow(min(max(step, -c.windowShare), c.protectedShare))
}

// meetsBursts reports whether the hit ratio often jumps between two steps. Any cache has a jump or two as it fills.
func (c *cache) meetsBursts() bool {
	const firstRestarts, usualShare = 2, 1.0 / 8
	return c.restarts > firstRestarts+usualShare*c.steps
}

// resizeWindow fills a larger window from the entries that would go next.
func (c *cache) resizeWindow(step float64) {
	c.windowShare, c.protectedShare = c.windowShare+step, c.protectedShare-step
	c.demote()
	for i := c.first(probation); i != 0 && step > 0; i = c.first(probation) {
		if float64(c.used[window]+c.weight(i)) > c.windowShare*c.capacity {
			break
		}
		c.move(i, window)
	}
	for step < 0 && float64(c.used[window]) > c.windowShare*c.capacity && c.first(window) != 0 {
		c.move(c.first(window), probation)
	}
}
