package cachecore

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// startSpan follows the caller's own span, so tracing needs no option and costs nothing without one.
// Spans carry no key, which may be private.
func startSpan(ctx context.Context, name string, depth int) (context.Context, trace.Span) {
	parent := trace.SpanFromContext(ctx)
	if !parent.IsRecording() {
		return ctx, trace.SpanFromContext(context.Background())
	}
	return parent.TracerProvider().Tracer("cachecore").Start(ctx, name, trace.WithAttributes(attribute.Int("cachecore.level", depth)))
}

func (l *level[V]) spanName() string {
	if l.memory != nil {
		return "cachecore memory"
	}
	return "cachecore redis"
}
