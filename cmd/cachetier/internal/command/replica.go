package command

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"time"

	"github.com/cachetier/cachetier/internal/pod"
)

// runReplica serves until meanwhile returns.
func runReplica(ctx context.Context, config pod.Config, drain time.Duration, meanwhile func(*pod.Pod)) error {
	flush, err := enableTraces(ctx, &config)
	if err != nil {
		return fmt.Errorf("the OTEL_ variables: %w", err)
	}
	defer flush()
	runtime.MemProfileRate = 0 // nothing serves the profile
	if os.Getenv("GOGC") == "" {
		go paceCollector(ctx, config.Plan.MemoryBytes())
	}
	replica, err := pod.Start(config)
	if err != nil {
		return err
	}
	a := replica.Addrs
	config.Log.Info("serving", "tier", config.Plan.Name, "version", version,
		"proxy", a.Proxy, "api", a.API, "resp", a.RESP, "metrics", a.Metrics)
	meanwhile(replica)
	config.Log.Info("stopping", "drain", drain.String())
	replica.Stop(drain)
	return nil
}
