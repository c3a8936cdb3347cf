package command

import (
	"context"
	"fmt"
	"os"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/cachetier/cachetier/internal/pod"
)

const flushTimeout = 3 * time.Second

// runReplica serves until meanwhile returns.
func runReplica(ctx context.Context, config pod.Config, drain time.Duration, meanwhile func(*pod.Pod)) error {
	flush, err := enableTraces(ctx, &config)
	if err != nil {
		return fmt.Errorf("the OTEL_ variables: %w", err)
	}
	defer flush()
	if os.Getenv("GOGC") == "" {
		go paceCollector(ctx)
	}
	replica, err := pod.Start(config)
	if err != nil {
		return err
	}
	a := replica.Addrs
	config.Log.Info("serving", "tier", config.Plan.Name, "version", version, "proxy", a.Proxy, "api", a.API, "resp", a.RESP, "metrics", a.Metrics)
	meanwhile(replica)
	config.Log.Info("stopping", "drain", drain.String())
	replica.Stop(drain)
	return nil
}

// enableTraces does nothing unless OpenTelemetry's own variables name a collector.
func enableTraces(ctx context.Context, config *pod.Config) (flush func(), err error) {
	if os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")+os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") == "" {
		return func() {}, nil
	}
	exporter, err := otlptracehttp.New(ctx)
	if err != nil {
		return nil, err
	}
	service, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", config.Plan.Name)), resource.WithFromEnv())
	if err != nil {
		return nil, err
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { config.Log.Warn("traces were not sent", "error", err) }))
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(service))
	config.Traces = provider
	return func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
		defer cancel()
		_ = provider.Shutdown(ctx) // the error handler has heard
	}, nil
}
