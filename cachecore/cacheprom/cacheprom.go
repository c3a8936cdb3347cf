// Package cacheprom exports a cache's figures to Prometheus. They are read when Prometheus asks, so they cost
// a hit nothing.
//
// Each metric starts with cachecore_ and has the label cache. Those that start with cachecore_level_ also have
// the label level, which counts from 0 for the nearest. Keys never become labels.
package cacheprom

import (
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/internal/figures"
)

// Source is a [cachecore.Cache] or a [cachecore.Hub].
type Source interface{ Stats() cachecore.Stats }

// NewCollector returns the metrics of a cache. The caches in one registry need different names.
func NewCollector(name string, source Source) prometheus.Collector {
	c := &collector{source: source}
	for _, figure := range figures.All {
		var labels []string
		if figure.ByLevel() {
			labels = []string{"level"}
		}
		c.descs = append(c.descs, prometheus.NewDesc(nameOf(figure), figure.Help, labels, prometheus.Labels{"cache": name}))
	}
	return c
}

var unitSuffixes = map[string]string{figures.Seconds: "_seconds", figures.Bytes: "_bytes"}

func nameOf(figure figures.Figure) string {
	name := "cachecore_" + strings.ReplaceAll(figure.Name, ".", "_") + unitSuffixes[figure.Unit]
	if figure.IsGauge {
		return name
	}
	return name + "_total"
}

type collector struct {
	source Source
	// descs are in the order of figures.All.
	descs []*prometheus.Desc
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		out <- desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	stats := c.source.Stats()
	for i, figure := range figures.All {
		kind := prometheus.CounterValue
		if figure.IsGauge {
			kind = prometheus.GaugeValue
		}
		for level, value := range figure.Values(stats) {
			var labels []string
			if figure.ByLevel() {
				labels = []string{strconv.Itoa(level)}
			}
			out <- prometheus.MustNewConstMetric(c.descs[i], kind, value, labels...)
		}
	}
}
