// Package cacheotel exports a cache's figures as OpenTelemetry metrics. They are read when a reader collects, so
// they cost a hit nothing. Traces need no adapter: a miss adds spans below the one in its context.
//
// Each metric starts with "cachecore." and has the attribute cache. Those that start with "cachecore.level." also
// have the attribute level, which counts from 0 for the nearest. Keys never become attributes.
package cacheotel

import (
	"context"
	"fmt"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/internal/figures"
)

const scope = "github.com/cachetier/cachetier/cachecore/cacheotel"

// Source is a [cachecore.Cache] or a [cachecore.Hub].
type Source interface{ Stats() cachecore.Stats }

// Register adds the metrics of a cache to a provider, until the caller unregisters them. The caches of one
// provider need different names.
func Register(provider metric.MeterProvider, name string, source Source) (metric.Registration, error) {
	meter := provider.Meter(scope)
	instruments := make([]metric.Float64Observable, len(figures.All))
	observed := make([]metric.Observable, len(figures.All))
	for i, figure := range figures.All {
		instrument, err := newInstrument(meter, figure)
		if err != nil {
			return nil, fmt.Errorf("cacheotel: %s: %w", figure.Name, err)
		}
		instruments[i], observed[i] = instrument, instrument
	}
	return meter.RegisterCallback(func(_ context.Context, observer metric.Observer) error {
		stats := source.Stats()
		for i, figure := range figures.All {
			for level, value := range figure.Values(stats) {
				attributes := []attribute.KeyValue{attribute.String("cache", name)}
				if figure.ByLevel() {
					attributes = append(attributes, attribute.Int("level", level))
				}
				observer.ObserveFloat64(instruments[i], value, metric.WithAttributes(attributes...))
			}
		}
		return nil
	}, observed...)
}

func newInstrument(meter metric.Meter, figure figures.Figure) (metric.Float64Observable, error) {
	name, help, unit := "cachecore."+figure.Name, metric.WithDescription(figure.Help), metric.WithUnit(figure.Unit)
	if figure.IsGauge {
		return meter.Float64ObservableGauge(name, help, unit)
	}
	return meter.Float64ObservableCounter(name, help, unit)
}
