package cacheotel_test

import (
	"context"
	"fmt"
	"log"

	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/cacheotel"
)

func Example() {
	prices, err := cachecore.New(cachecore.Options[int]{})
	if err != nil {
		log.Panic(err)
	}
	defer prices.Close()
	reader := metric.NewManualReader()
	if _, err := cacheotel.Register(metric.NewMeterProvider(metric.WithReader(reader)), "prices", prices); err != nil {
		log.Panic(err)
	}

	_, _, _ = prices.Get(context.Background(), "tea")
	var collected metricdata.ResourceMetrics
	_ = reader.Collect(context.Background(), &collected)
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if sum, isCounter := m.Data.(metricdata.Sum[float64]); isCounter && sum.DataPoints[0].Value > 0 {
			fmt.Println(m.Name, sum.DataPoints[0].Value)
		}
	}
	// Unordered output:
	// cachecore.misses 1
	// cachecore.level.misses 1
}
