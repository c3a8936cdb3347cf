//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/testenv"
)

// clusterTier has its cache pods on the first node, and its Redis pods on the workers.
func clusterTier(managed string) string {
	return testenv.Tier("t", "keyspace: Native, type: Composite", modest, onFirstNode,
		levelsWith("mode: Cluster, "+onWorkers+", "+managed))
}

func clusterStatus(n kube.Namespace) (status v1alpha1.ClusterStatus) {
	n.T.Helper()
	testenv.OK(n.T, json.Unmarshal([]byte(n.Get("cache/t", "{.status.cluster[0]}")), &status))
	return status
}

// awaitCluster returns once the tier is as declared, and could lose any node.
func awaitCluster(n kube.Namespace) v1alpha1.ClusterStatus {
	n.T.Helper()
	n.Kubectl("wait", "cache/t", "--timeout=4m", "--for=condition=Ready")
	n.Kubectl("wait", "cache/t", "--timeout=3m", "--for=jsonpath={.status.cluster[0].failoverPossible}=true")
	return clusterStatus(n)
}

func slotsOf(status v1alpha1.ClusterStatus) string {
	var counts []int32
	for _, shard := range status.Shards {
		counts = append(counts, shard.Slots)
	}
	return fmt.Sprint(counts)
}

// counters are keys on every shard whose values only go up, so that a stale read shows.
type counters struct {
	keys
	// outage allows failed requests, misses, and the loss of a last write that no replica had. Nothing allows more.
	outage atomic.Bool

	acknowledged   [16]atomic.Int64
	writes, failed atomic.Int64
	mu             sync.Mutex
	slowest        time.Duration
}

// startCounters seeds the tier too.
func startCounters(t *testing.T, n kube.Namespace) (c *counters, stop func()) {
	c = &counters{keys: keysOf(t, n)}
	c.seed(t)
	return c, steadyLoad(t, c.write, c.read, func(i int) error { return c.unlessOutage(c.readSeeded(i)) })
}

func (c *counters) unlessOutage(err error) error {
	if c.outage.Load() {
		return nil
	}
	return err
}

func (c *counters) write(i int) error {
	which, began := i%len(c.acknowledged), time.Now()
	err := wants(204, "", c.put(fmt.Sprint("counter-", which), strconv.Itoa(i+1)))
	c.writes.Add(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slowest = max(c.slowest, time.Since(began))
	if err == nil {
		c.acknowledged[which].Store(int64(i + 1))
	} else {
		c.failed.Add(1)
	}
	return c.unlessOutage(err)
}

func (c *counters) read(i int) error {
	which := i % len(c.acknowledged)
	least := c.acknowledged[which].Load()
	r := c.get(fmt.Sprint("counter-", which))
	got, _ := strconv.ParseInt(r.Body, 10, 64)
	err := fmt.Errorf("read %d %q after the write of %d had returned", r.Status, r.Body, least)
	switch {
	case r.Status == 200 && got >= least, r.Status == 404 && least == 0:
		return nil
	case r.Status == 200 && got+int64(len(c.acknowledged)) == least:
		return c.unlessOutage(err)
	case r.Status == 200:
		return err
	default:
		return c.unlessOutage(err)
	}
}

func (c *counters) summary() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return fmt.Sprintf("%d of %d writes failed, the slowest took %s, %d%% of keys kept",
		c.failed.Load(), c.writes.Load(), c.slowest.Round(time.Millisecond), c.kept())
}

// allShardsBack returns how long after a fault each of some keys, which cover every shard, had taken a write.
func (c *counters) allShardsBack(t *testing.T, fault time.Time) time.Duration {
	t.Helper()
	failures := testenv.Concurrently(len(c.acknowledged), func(i int) error {
		for time.Since(fault) < 3*time.Minute {
			if c.put(fmt.Sprint("probe-", i), "").Status == 204 {
				return nil
			}
			time.Sleep(200 * time.Millisecond) // the rate of the attempts
		}
		return fmt.Errorf("probe-%d took no write for three minutes", i)
	})
	for _, err := range failures() {
		testenv.OK(t, err)
	}
	return time.Since(fault).Round(100 * time.Millisecond)
}

// withoutOperator returns the function that starts it again.
func withoutOperator(t *testing.T) (start func()) {
	operator := kube.Namespace{T: t, Name: kube.OperatorNamespace}
	operator.Kubectl("scale", "deployment/cachetier-operator", "--replicas=0")
	operator.Kubectl("wait", "pods", "--all", "--for=delete")
	start = func() { operator.Kubectl("scale", "deployment/cachetier-operator", "--replicas=1") }
	t.Cleanup(start)
	return start
}

// awaitNewPods returns once each Redis pod is ready, and has none of the given UIDs.
func awaitNewPods(n kube.Namespace, earlier []string) {
	n.T.Helper()
	testenv.Eventually(n.T, "new pods", func() bool {
		now := redisUIDs(n)
		isEarlier := func(uid string) bool { return slices.Contains(earlier, uid) }
		return len(now) == len(earlier) && !slices.ContainsFunc(now, isEarlier)
	})
	n.Kubectl("wait", "pods", ofRedis, "--for=condition=Ready", "--timeout=2m")
}

func redisUIDs(n kube.Namespace) []string {
	return strings.Fields(n.Kubectl("get", "pods", ofRedis, "-o", "jsonpath={.items[*].metadata.uid}"))
}

// nodeCLI runs redis-cli in a Redis pod. A command that ends the server has no reply.
func nodeCLI(n kube.Namespace, pod, password string, args ...string) string {
	out, _ := kube.Try("", append([]string{"kubectl", "exec", "-n", n.Name, pod, "-c", "redis", "--",
		"redis-cli", "--no-auth-warning", "-a", password}, args...)...)
	return strings.TrimSpace(out)
}
