// Package figures names the parts of a cache's Stats as metrics, so that every adapter exports the same ones.
package figures

import (
	"iter"

	"github.com/cachetier/cachetier/cachecore"
)

// Figure is one metric. Its name has the dots of OpenTelemetry, and neither a unit nor "total".
type Figure struct {
	Name, Help string
	// Unit is in UCUM, as OpenTelemetry has it, and empty for a count.
	Unit    string
	IsGauge bool

	ofCache func(cachecore.Stats) float64
	ofLevel func(cachecore.LevelStats) float64
}

// The units.
const (
	Seconds = "s"
	Bytes   = "By"
)

// ByLevel reports whether each level has a value of its own.
func (f *Figure) ByLevel() bool { return f.ofLevel != nil }

// Values yields each level's index and value, or else the whole cache's value alone.
func (f *Figure) Values(stats cachecore.Stats) iter.Seq2[int, float64] {
	return func(yield func(int, float64) bool) {
		if !f.ByLevel() {
			yield(0, f.ofCache(stats))
			return
		}
		for i, level := range stats.Levels {
			if !yield(i, f.ofLevel(level)) {
				return
			}
		}
	}
}

type (
	cache = cachecore.Stats
	level = cachecore.LevelStats
)

// All are the metrics of one cache.
var All = []Figure{
	{Name: "hits", Help: "Reads that a stored value answered.", ofCache: func(s cache) float64 { return float64(s.Hits) }},
	{Name: "misses", Help: "All other reads.", ofCache: func(s cache) float64 { return float64(s.Misses) }},
	{Name: "stale_hits", Help: "Hits on an expired value.", ofCache: func(s cache) float64 { return float64(s.Stale) }},
	{Name: "loads", Help: "Loads, each with its retries. A batch is one.",
		ofCache: func(s cache) float64 { return float64(s.Loads) }},
	{Name: "load_failures", Help: "Loads that failed for one key or more.",
		ofCache: func(s cache) float64 { return float64(s.LoadFailures) }},
	{Name: "loads_saved", Help: "Misses that another caller's load answered.",
		ofCache: func(s cache) float64 { return float64(s.LoadsSaved) }},
	{Name: "lease_waits", Help: "Waits for a lease that another held.",
		ofCache: func(s cache) float64 { return float64(s.LeaseWaits) }},
	{Name: "refusals", Help: "Calls refused at a limit on loads, waiters or leases.",
		ofCache: func(s cache) float64 { return float64(s.Refusals) }},
	{Name: "waiters", Help: "Callers that wait on a miss.", IsGauge: true,
		ofCache: func(s cache) float64 { return float64(s.Waiters) }},

	{Name: "level.hits", Help: "Searches that ended at a level.",
		ofLevel: func(l level) float64 { return float64(l.Hits) }},
	{Name: "level.misses", Help: "Searches that went past a level.",
		ofLevel: func(l level) float64 { return float64(l.Misses) }},
	{Name: "level.evictions", Help: "Entries evicted to keep a memory level's bounds.",
		ofLevel: func(l level) float64 { return float64(l.Evictions) }},
	{Name: "level.entries", Help: "Entries in a memory level.", IsGauge: true,
		ofLevel: func(l level) float64 { return float64(l.Entries) }},
	{Name: "level.size", Help: "What a memory level's entries count against MaxBytes.", Unit: Bytes, IsGauge: true,
		ofLevel: func(l level) float64 { return float64(l.Bytes) }},
	{Name: "level.up", Help: "Whether a level answers.", IsGauge: true,
		ofLevel: func(l level) float64 { return oneIf(!l.Bypassed) }},
	{Name: "level.failovers_kept", Help: "Failovers that a Redis level's entries outlived.",
		ofLevel: func(l level) float64 { return float64(l.Failovers.Kept) }},
	{Name: "level.failovers_voided", Help: "Failovers that voided a Redis level's entries.",
		ofLevel: func(l level) float64 { return float64(l.Failovers.Voided) }},

	{Name: "channel.connected", Help: "Whether the cache has a channel, and is connected to it.", IsGauge: true,
		ofCache: func(s cache) float64 { return oneIf(s.Channel.Connected) }},
	{Name: "channel.members", Help: "Replicas that receive on the channel.", IsGauge: true,
		ofCache: func(s cache) float64 { return float64(s.Channel.Members) }},
	{Name: "channel.silence", Help: "Age of the last heartbeat.", Unit: Seconds, IsGauge: true,
		ofCache: func(s cache) float64 { return s.Channel.Silence.Seconds() }},
	{Name: "channel.messages", Help: "Messages that this process has sent.",
		ofCache: func(s cache) float64 { return float64(s.Channel.Sent) }},
	{Name: "channel.wait", Help: "Time until those messages were published and acknowledged.", Unit: Seconds,
		ofCache: func(s cache) float64 { return s.Channel.Waited.Seconds() }},
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
