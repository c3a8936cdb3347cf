//go:build faults

package faults

import (
	"slices"
	"time"
)

// deployment is a kind of Redis.
type deployment int

const (
	standalone deployment = iota
	// channelSized has the settings of the Redis that the operator runs for a channel alone.
	channelSized
	sentinel
	cluster
)

const defaultStaleness = 5 * time.Second

// scenario is a tier, and the faults that it is put through.
type scenario struct {
	name                 string
	redis                deployment
	memoryOnly, eventual bool
	maxStaleness         time.Duration
	// library makes the replicas programs on the Go library, and not pods.
	library bool
	// native gives the pods keyspace Native. They hold every key, unless learns has them take families up and drop them.
	native, learns bool
	// mixed runs the latest release as one of the replicas, or with oldest the first.
	mixed, oldest bool
	kinds         []fault
	// soak is set for one that -short leaves out, since another differs from it in only one setting.
	soak bool
}

var (
	outages = slices.Concat(processFaults, serverFaults)
	// pressures are what a busy tier meets with nothing broken.
	pressures = append([]fault{burst, largeWrites}, lateWrites...)
	// A Native write that has failed may still run, so late writes are no fault there.
	nativeFaults   = slices.Concat(outages, []fault{directBurst, eviction("allkeys-random")})
	learningFaults = slices.Concat(outages, []fault{slowLink, longAbsence, eviction("allkeys-random")})
	podFaults      = slices.Concat(outages, originFaults, []fault{hangingOrigin, eviction("allkeys-random")})
)

// The longest come first, since only some run at a time.
var scenarios = []scenario{
	{name: "strict", kinds: slices.Concat(podFaults, lateWrites)},
	{name: "default", soak: true, maxStaleness: defaultStaleness, kinds: podFaults},
	{name: "strict, memory only", soak: true, memoryOnly: true, kinds: slices.Concat(podFaults, lateWrites)},
	{
		name: "library", library: true, maxStaleness: defaultStaleness,
		kinds: slices.Concat(outages, originFaults, lateWrites, []fault{burst, eviction("volatile-lru")}),
	},
	{
		name: "library, strict, memory only", soak: true, library: true, memoryOnly: true,
		kinds: slices.Concat(outages, originFaults),
	},
	{name: "Native, strict", native: true, kinds: nativeFaults},
	{name: "Native, strict, learning", native: true, learns: true, kinds: learningFaults},
	{name: "Native", soak: true, native: true, maxStaleness: defaultStaleness, kinds: nativeFaults},
	{name: "pressure", maxStaleness: defaultStaleness, kinds: slices.Concat(evictions, pressures)},
	{
		name: "pressure, memory only", soak: true, redis: channelSized, memoryOnly: true, maxStaleness: defaultStaleness,
		kinds: slices.Concat(evictions, pressures),
	},
	{
		name: "Cluster", redis: cluster, maxStaleness: defaultStaleness,
		kinds: slices.Concat(processFaults, clusterFaults, deadShards),
	},
	{
		name: "Native, Cluster", native: true, redis: cluster, maxStaleness: defaultStaleness,
		kinds: slices.Concat(processFaults, clusterFaults),
	},
	{
		name: "Native, Cluster, strict", soak: true, native: true, redis: cluster,
		kinds: slices.Concat(processFaults, clusterFaults),
	},
	{name: "Cluster, strict", soak: true, redis: cluster, kinds: slices.Concat(processFaults, clusterFaults)},
	{
		name: "Cluster, old and new", soak: true, redis: cluster, mixed: true, maxStaleness: defaultStaleness,
		kinds: slices.Concat(processFaults, clusterFaults),
	},
	// A release is held only to the faults that it is known to survive.
	{name: "old and new", mixed: true, kinds: outages},
	{name: "oldest and new", soak: true, mixed: true, oldest: true, kinds: outages},
	{name: "Native, old and new", soak: true, native: true, mixed: true, kinds: outages},
	{
		name: "Native, old and new, learning", native: true, learns: true, mixed: true,
		kinds: slices.Concat(processFaults, []fault{slowLink, longAbsence}),
	},
	{
		name: "Sentinel", redis: sentinel, maxStaleness: defaultStaleness,
		kinds: append([]fault{failover}, processFaults...),
	},
	{
		name: "Native, Sentinel", native: true, redis: sentinel, maxStaleness: defaultStaleness,
		kinds: append([]fault{failoverOfKeys}, processFaults...),
	},
}
