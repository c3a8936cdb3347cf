package miniature

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

const never = time.Duration(math.MaxInt64)

func idOf(key int) uint64 { return rand.NewPCG(uint64(key), 1).Uint64() }

func notVoided(time.Duration) bool { return false }

func lasting(weight int64, lifetime time.Duration) Stored {
	return Stored{Weight: weight, Fresh: lifetime, Served: lifetime, Held: lifetime}
}

func TestTheQueuesStayWholeAndWithinTheirBounds(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, options := range []Options{
		{MaxBytes: 16 << 10}, {MaxBytes: 16 << 20, Sliding: true}, {MaxBytes: 1 << 40, MaxEntries: 100, Backed: true},
	} {
		m := New(options)
		for step := range 60_000 {
			id, now := idOf(random.IntN(1+random.IntN(80_000))), time.Duration(step)*time.Millisecond
			switch n := random.IntN(10); {
			case n < 6:
				s := lasting(1<<random.IntN(15), []time.Duration{time.Second, never, never}[random.IntN(3)])
				s.Filled = n < 2
				m.Store(id, s, now, func(time.Duration) bool { return n == 0 })
			case n < 8:
				m.Hit(id, now)
			case n < 9:
				m.Miss(id, true, now)
			default:
				m.Drop(id)
			}
		}
		testenv.Equal(t, "the sample has shrunk", m.Share() < 1, options.Sliding)
		for index := range m.caches {
			c, count := &m.caches[index], 0
			c.evict()
			for q := window; q < queues; q++ {
				var used int64
				for i := c.first(q); i != 0; i = c.after(i) {
					testenv.Equal(t, "an entry is in its place", c.slot(i).queue == q && m.table.find(c.entries[i].id) == i, true)
					used, count = used+c.weight(i), count+1
				}
				testenv.Equal(t, "the weight of a queue", c.used[q], used)
			}
			testenv.Equal(t, "entries", c.count, count)
			testenv.Equal(t, "it fits", c.total() <= c.capacity && count > 0, true)
		}
	}
}

// The entry is too large for the real level, so each read of it misses there.
func TestRefillingAfterAMissDoesNotExtendALargerCachesCopy(t *testing.T) {
	m := New(Options{MaxBytes: 1000})
	for second := range 12 {
		now := time.Duration(second) * time.Second
		m.Miss(1, true, now)
		m.Store(1, lasting(1500, 3500*time.Millisecond), now, notVoided)
	}
	testenv.Equal(t, "ratios", fmt.Sprint(m.HitRatios(0, 12)), "[0 0 0 0.75 0.75 0.75]")
}

func TestAMissAfterAPurgeIsOneAtEverySize(t *testing.T) {
	m := New(Options{MaxBytes: 1000})
	for range 10 {
		m.Miss(1, true, 0)
		m.Store(1, lasting(1500, never), 0, func(time.Duration) bool { return true })
	}
	testenv.Equal(t, "ratios", m.HitRatios(0, 10), [Sizes]float64{})
}

func TestOnlyASmallCacheUnderBurstsIsRough(t *testing.T) {
	for _, bursts := range []bool{false, true} {
		m, random := New(Options{MaxBytes: 1000}), rand.New(rand.NewPCG(1, 2))
		for read := range 100_000 {
			keys := 20_000
			if bursts && read/7000%2 == 0 {
				keys = 100
			}
			m.Store(idOf(random.IntN(keys)), lasting(1, never), 0, notVoided)
		}
		testenv.Equal(t, "250 entries are rough", m.IsRough(0), bursts)
		testenv.Equal(t, "4,000 entries are rough", m.IsRough(4), false)
	}
}
