// Package tracing gives spans to the requests on a port, and to those for an origin. It stands in for otelhttp, whose
// spans would hold paths and queries: users' keys and tokens.
package tracing

import (
	"context"
	"net/http"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
)

// Tracer is one port's. A nil one makes no spans.
type Tracer struct {
	tracer trace.Tracer
	port   string
}

// New returns nil if there is no provider.
func New(provider trace.TracerProvider, port string) *Tracer {
	if provider == nil {
		return nil
	}
	return &Tracer{provider.Tracer("cachetier"), port}
}

// Span is that of a client's request.
type Span struct{ span trace.Span }

// Serving starts the span of a request, whose header lines values returns by their canonical names. It keeps none.
func (t *Tracer) Serving(
	ctx context.Context, method string, values func(name string) []string, began time.Time,
) (context.Context, Span) {
	if t == nil {
		return ctx, Span{}
	}
	if parent := values("Traceparent"); len(parent) > 0 {
		ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{
			"traceparent": strings.Clone(parent[0]), "tracestate": strings.Clone(strings.Join(values("Tracestate"), ",")),
		})
	}
	ctx, span := t.tracer.Start(ctx, t.port, trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(began),
		trace.WithAttributes(attribute.String("http.request.method", method)))
	return ctx, Span{span}
}

// End takes the tier's part of the response's Cache-Status, or "". It keeps a copy.
func (s Span) End(cacheStatus string) {
	if s.span == nil {
		return
	}
	if s.span.IsRecording() && cacheStatus != "" {
		s.span.SetAttributes(attribute.StringSlice("http.response.header.cache-status", []string{strings.Clone(cacheStatus)}))
	}
	s.span.End()
}

// Handler gives each request of net/http its span.
func (t *Tracer) Handler(next http.Handler) http.Handler {
	if t == nil {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, span := t.Serving(r.Context(), r.Method, r.Header.Values, time.Now())
		var cacheStatus string
		defer func() { span.End(cacheStatus) }()
		next.ServeHTTP(w, r.WithContext(ctx))
		if lines := w.Header()["Cache-Status"]; len(lines) > 0 {
			cacheStatus = lines[len(lines)-1]
		}
	})
}

// Transport gives each request for an origin its span, and tells the origin of that.
func (t *Tracer) Transport(next origin.RoundTripper) origin.RoundTripper {
	if t == nil {
		return next
	}
	return transport{next, t.tracer}
}

type transport struct {
	next   origin.RoundTripper
	tracer trace.Tracer
}

func (t transport) RoundTrip(ctx context.Context, r *message.Request, hints message.Hints) (*message.Response, error) {
	ctx, span := t.tracer.Start(ctx, "origin", trace.WithSpanKind(trace.SpanKindClient))
	defer span.End()
	added := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, added)
	for name, value := range added {
		r.Header.Set(http.CanonicalHeaderKey(name), value)
	}
	response, err := t.next.RoundTrip(ctx, r, hints)
	if err != nil {
		span.SetStatus(codes.Error, "")
	} else {
		span.SetAttributes(attribute.Int("http.response.status_code", response.StatusCode))
	}
	return response, err
}
