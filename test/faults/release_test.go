//go:build faults

package faults

import (
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

// The first release has known defects. Finding each shows that the faults bite and the checks can fail.
// `make faults-released` runs this.
func TestTheCheckerFindsTheDefectsOfTheFirstRelease(t *testing.T) {
	type defect struct {
		scenario
		fault
		want breach
	}
	nothing := fault{name: "no fault", inject: func(*fleet, *replica, time.Duration) {}}
	defects := []defect{
		{scenario{name: "pods"}, burst, staleRead},
		{scenario{name: "pods"}, lateWrites[0], staleRead},
		{scenario{name: "pods"}, lateWrites[1], staleRead},
		{scenario{name: "memory only", memoryOnly: true}, lateWrites[0], staleRead},
		{scenario{name: "memory only", memoryOnly: true, redis: channelSized}, largeWrites, staleRead},
		{scenario{name: "library", library: true}, nothing, oldRefresh},
		{scenario{name: "Cluster", redis: cluster}, clusterFaults[1], healthyShardLost},
	}
	for _, kind := range evictions[:len(evictions)-1] { // the last evicts nothing
		defects = append(defects, defect{scenario{name: "pods"}, kind, staleRead})
	}
	// A race may need some tries.
	const mostFaults = 10
	for index, d := range defects {
		t.Run(d.scenario.name+", "+d.fault.name, func(t *testing.T) {
			t.Parallel()
			d.maxStaleness, d.kinds = defaultStaleness, []fault{d.fault}
			f := startFleet(t, d.scenario, testenv.Releases(t)[0])
			f.run(uint64(index), func(injected int) bool { return injected == mostFaults || f.findings.count(d.want) > 0 })
			t.Logf("found:\n%s", f.findings)
			testenv.Equal(t, string(d.want), f.findings.count(d.want) > 0, true)
		})
	}
}
