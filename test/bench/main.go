// Command bench runs cachetier and its peers in turn, and prints medians and ratios.
// It has a module of its own, so that the peers stay out of the product's. `make bench` runs it.
package main

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

var (
	only   = flag.String("only", "", "run the sections that match this regular expression")
	rows   = flag.String("rows", "", "of those sections, run the comparisons whose titles match this one")
	rounds = flag.Int("rounds", 5, "how often each contender runs")
	span   = flag.Duration("span", 2*time.Second, "how long one timed run takes")
	traces = flag.String("traces", "", "folder of *.trace.xz files, of big-endian 32-bit keys, for hit ratios")
)

const us = "cachetier"

func main() {
	testing.Init()
	flag.Parse()
	if *floor != "" {
		serveFloor(flag.Arg(0), flag.Arg(1), flag.Arg(2))
	}
	testenv.Main(func(t testenv.T) int {
		testenv.OK(t, flag.Set("test.benchtime", (*span/2).String()))
		chosen, err := regexp.Compile(*only)
		testenv.OK(t, err)
		titles, err := regexp.Compile(*rows)
		testenv.OK(t, err)
		r := &results{titles: titles}
		for _, section := range []struct {
			name string
			run  func(testenv.T, *results)
		}{
			{"library", libraryHits}, {"two-levels", twoLevels}, {"http", httpHits},
			{"resp-get", respGets}, {"native-get", nativeGets},
			{"resp-work", respWork}, {"native-work", nativeWork}, {"native-relay", nativeRelay}, {"native-relief", nativeRelief},
			{"native-crowded", nativeCrowded}, {"native-scale", nativeScale},
			{"cluster-writes-tier", clusterWrites("Tier", composite)},
			{"cluster-writes-native", clusterWrites("Native", native)},
			{"cluster-relief", clusterRelief}, {"cluster-scale", clusterScale},
			{"browser", browserVisits}, {"browser-site", siteVisits}, {"browser-tls", secureVisits},
			{"browser-log", loggedVisits}, {"browser-traces", tracedVisits}, {"browser-https-origin", secureOriginVisits},
			{"pods", podVisits}, {"site-fields", siteFields}, {"herd", herds}, {"memory", residentSize},
			{"hit-ratio", hitRatios}, {"growth", growth}, {"floors", floors},
		} {
			if chosen.MatchString(section.name) {
				t.Logf("==> %s", section.name)
				testenv.Scoped(t, func(t testenv.T) { section.run(t, r) })
			}
		}
		return 0
	})
}

// contender is one side of a comparison. run returns one figure for each of the comparison's units.
type contender struct {
	name string
	run  func() []float64
}

// medians runs the contenders in turn, round after round, so that a slow spell hits them alike.
func medians(contenders []contender) [][]float64 {
	samples := make([][][]float64, len(contenders))
	for range *rounds {
		for i, c := range contenders {
			samples[i] = append(samples[i], c.run())
		}
	}
	figures := make([][]float64, len(contenders))
	for i, runs := range samples {
		for unit := range runs[0] {
			var values []float64
			for _, run := range runs {
				values = append(values, run[unit])
			}
			slices.Sort(values)
			figures[i] = append(figures[i], values[len(values)/2])
		}
	}
	return figures
}

func table(title string, units []string, contenders []contender) [][]float64 {
	figures := medians(contenders)
	fmt.Printf("\n| %s | %s |\n| --- |%s\n", title, strings.Join(units, " | "), strings.Repeat(" ---: |", len(units)))
	for i, c := range contenders {
		fmt.Printf("| %s |", c.name)
		for _, figure := range figures[i] {
			decimals := 2
			if figure >= 100 || figure == float64(int(figure)) {
				decimals = 0
			}
			fmt.Printf(" %s |", strconv.FormatFloat(figure, 'f', decimals, 64))
		}
		fmt.Println()
	}
	return figures
}
