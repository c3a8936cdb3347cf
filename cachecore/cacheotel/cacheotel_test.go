package cacheotel_test

import (
	"fmt"
	"testing"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/cacheotel"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestEachCacheIsObservedUntilItIsUnregistered(t *testing.T) {
	reader := metric.NewManualReader()
	provider := metric.NewMeterProvider(metric.WithReader(reader))
	register := func(name string, keys ...string) (unregister func() error) {
		level := cachecore.Memory(cachecore.MemoryOptions{})
		cache, err := cachecore.New(cachecore.Options[int]{Store: cachecore.Composite(level, level)})
		testenv.OK(t, err)
		t.Cleanup(func() { _ = cache.Close() })
		for _, key := range keys {
			testenv.OK(t, cache.Set(t.Context(), key, 1, 0))
		}
		registration, err := cacheotel.Register(provider, name, cache)
		testenv.OK(t, err)
		return registration.Unregister
	}
	entries := func() string {
		var collected metricdata.ResourceMetrics
		testenv.OK(t, reader.Collect(t.Context(), &collected))
		values := map[string]float64{}
		for _, m := range collected.ScopeMetrics[0].Metrics {
			if m.Name == "cachecore.level.entries" {
				for _, point := range m.Data.(metricdata.Gauge[float64]).DataPoints {
					values[point.Attributes.Encoded(attribute.DefaultEncoder())] = point.Value
				}
			}
		}
		return fmt.Sprint(values)
	}
	register("a", "k")
	unregister := register("b", "k", "l")
	testenv.Equal(t, "both", entries(), "map[cache=a,level=0:1 cache=a,level=1:1 cache=b,level=0:2 cache=b,level=1:2]")
	testenv.OK(t, unregister())
	testenv.Equal(t, "one", entries(), "map[cache=a,level=0:1 cache=a,level=1:1]")
}
