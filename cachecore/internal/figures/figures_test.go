package figures_test

import (
	"fmt"
	"os/exec"
	"regexp"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/internal/figures"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestEachFigureReadsItsOwnField(t *testing.T) {
	stats := cachecore.Stats{
		Hits: 2, Misses: 3, Stale: 4, Loads: 5, LoadFailures: 6, LoadsSaved: 7, LeaseWaits: 8, Refusals: 9, Waiters: 10,
		Levels: []cachecore.LevelStats{
			{Hits: 11, Misses: 12, Evictions: 13, Entries: 14, Bytes: 15},
			{Bypassed: true, Failovers: cachecore.FailoverStats{Kept: 16, Voided: 17}},
		},
		Channel: cachecore.ChannelStats{
			Connected: true, Members: 18, Silence: time.Second / 2, Sent: 19, Waited: time.Minute,
		},
	}
	got := map[string][]float64{}
	for _, figure := range figures.All {
		for _, value := range figure.Values(stats) {
			got[figure.Name] = append(got[figure.Name], value)
		}
	}
	testenv.Equal(t, "figures", fmt.Sprint(got), fmt.Sprint(map[string][]float64{
		"hits": {2}, "misses": {3}, "stale_hits": {4}, "loads": {5}, "load_failures": {6}, "loads_saved": {7},
		"lease_waits": {8}, "refusals": {9}, "waiters": {10}, "level.hits": {11, 0}, "level.misses": {12, 0},
		"level.evictions": {13, 0}, "level.entries": {14, 0}, "level.size": {15, 0}, "level.up": {1, 0},
		"level.failovers_kept": {0, 16}, "level.failovers_voided": {0, 17}, "channel.connected": {1},
		"channel.members": {18}, "channel.silence": {0.5}, "channel.messages": {19}, "channel.wait": {60},
	}))
}

// cachecore itself has only OpenTelemetry's API for traces, with which it follows a caller's span.
func TestOnlyAnAdapterBringsInALibraryForMetrics(t *testing.T) {
	const prometheus, openTelemetry = `github.com/prometheus/`, `go.opentelemetry.io/otel/(metric|sdk)`
	for dir, unwanted := range map[string]string{
		"../..": prometheus + "|" + openTelemetry, "../../cacheprom": openTelemetry, "../../cacheotel": prometheus,
	} {
		imported, err := exec.CommandContext(t.Context(), "go", "list", "-deps", dir).Output()
		testenv.OK(t, err)
		testenv.Equal(t, "imported by "+dir, string(regexp.MustCompile(unwanted).Find(imported)), "")
	}
}
