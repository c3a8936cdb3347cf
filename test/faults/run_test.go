//go:build faults

// Package faults drives real cache processes through faults, and checks what their clients saw.
// The seed fixes each client's operations and the faults' order, victims and lengths; how the
// processes interleave is up to the machine. `make faults` runs it.
package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

var (
	seed       = flag.Uint64("seed", 1, "chooses the operations and the faults")
	operations = flag.Int64("ops", 1_000_000, "the least operations, over all scenarios")
	faultCount = flag.Int("faults", 200, "the least faults, over all scenarios; each scenario has every kind at least once")
)

type scenario struct {
	name, redis, mode string
	memoryOnly        bool
	maxStaleness      time.Duration
}

var scenarios = []scenario{
	{name: "strict", mode: "Acknowledged"},
	{name: "default", mode: "Acknowledged", maxStaleness: 5 * time.Second},
	{name: "strict, memory only", mode: "Acknowledged", memoryOnly: true},
	{name: "Sentinel", mode: "Acknowledged", maxStaleness: 5 * time.Second, redis: "Sentinel"},
	{name: "Cluster", mode: "Acknowledged", maxStaleness: 5 * time.Second, redis: "Cluster"},
}

func every(read) bool { return true }

func TestCoherenceUnderFaults(t *testing.T) {
	for index, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			f, random := startFleet(t, s), rand.New(rand.NewPCG(*seed, uint64(1000+index)))
			f.awaitRecovery()
			stop := f.startClients(*seed)
			kinds, injected := faultsFor(s), 0
			for ; !t.Failed() && (injected < max(len(kinds), *faultCount/len(scenarios)) || f.operations.Load() < *operations/int64(len(scenarios))); injected++ {
				if injected%len(kinds) == 0 {
					random.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
				}
				f.endure(kinds[injected%len(kinds)], f.replicas[random.IntN(replicaCount)], duration(random))
			}
			stop()

			stale, worst := f.staleness()
			t.Logf("seed %d: %d operations (%d hits, %d invalidations), %d faults; %d stale reads, the worst by %s",
				*seed, f.operations.Load(), len(f.reads), len(f.invalidations), injected, len(stale), worst.Round(time.Millisecond))
			if !f.coherent(0, func(r read) bool { return !r.duringFault }) {
				healthy := slices.DeleteFunc(stale, func(r read) bool { return r.duringFault })
				t.Errorf("replaced values were read while all was healthy: %v\nthe faults were:\n%s", healthy[:min(len(healthy), 20)], f.timeline)
			}
			if !f.coherent(s.maxStaleness, every) {
				t.Errorf("a value was read more than %s after it was replaced", s.maxStaleness)
			}
		})
	}
}

// endure takes the fleet through one fault, its recovery, and a healthy spell.
func (f *fleet) endure(kind fault, victim *replica, lasting time.Duration) {
	defer func() {
		if f.Failed() {
			f.Logf("the last fault was: %s, for %s", kind.name, lasting)
		}
	}()
	began := f.now()
	during(&f.faults, func() {
		kind.inject(f, victim, lasting)
		f.awaitRecovery()
	})
	f.timeline += fmt.Sprintf("%s to %s: %s\n", began, f.now(), kind.name)
	if f.memoryOnly {
		f.herd("while healthy", replicaCount)
	} else {
		f.herd("while healthy", 1)
	}
	healthyFrom := f.operations.Load()
	testenv.Eventually(f, "a healthy spell", func() bool { return f.operations.Load() > healthyFrom+2000 })
}

func TestTheCheckerFlagsEventualModeWithDelayedDelivery(t *testing.T) {
	f := startFleet(t, scenario{mode: "Eventual", maxStaleness: 5 * time.Second})
	f.replicas[0].link.Delay(20 * time.Millisecond)
	stop := f.startClients(*seed)
	testenv.Eventually(t, "a history", func() bool { return f.operations.Load() > 10_000 })
	stop()
	stale, worst := f.staleness()
	t.Logf("%d operations; %d stale reads, the worst by %s", f.operations.Load(), len(stale), worst.Round(time.Millisecond))
	testenv.Equal(t, "coherent", f.coherent(0, every), false)
	testenv.Equal(t, "coherent within maxStaleness", f.coherent(f.maxStaleness, every), true)
}
