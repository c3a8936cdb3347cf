//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/testenv"
)

func startCluster(t *testing.T, name, managed string) (kube.Namespace, v1alpha1.ClusterStatus) {
	n, began := withWorkers(t, name), time.Now()
	n.Apply(clusterTier(managed))
	status := awaitCluster(n)
	t.Logf("the Cluster was ready after %s", time.Since(began).Round(time.Second))
	return n, status
}

func importNewestRedis(t *testing.T) string {
	return importRedis(t, "localhost/redis:8", os.Getenv("NEWEST_REDIS_PROGRAMS"))
}

// cutPower takes the node of a master away for a while, and expects the figures that the manual promises.
func cutPower(t *testing.T, n kube.Namespace, c *counters, master, event string) {
	c.outage.Store(true)
	node := worker(n, "kill", master)
	defer node("start")
	back, kept := c.allShardsBack(t, time.Now()), c.kept()
	measure(event, "writes back in %s, %d%% of keys kept", back, kept)
	if back > 15*time.Second || kept < 99 {
		t.Errorf("writes were back in %s, and %d%% of the keys were kept", back, kept)
	}
}

func TestOnWorkersAClusterSurvivesAPowerCutWithoutTheOperator(t *testing.T) {
	n, status := startCluster(t, "cluster-power", "shards: 3")
	testenv.Equal(t, "the slots", slotsOf(status), "[5461 5461 5462]")
	testenv.Contains(t, n.Kubectl("describe", "cache/t"), "Shards:", status.Shards[2].Master, status.Shards[2].Replica)
	c, stop := startCounters(t, n)

	n.Apply(clusterTier("shards: 4"))
	testenv.Contains(t, awaitReason(n, "cache/t", "RedisReady", "ReshardingRefused"), "Redis 7.2", "Redis 8.4 or Valkey 9")
	testenv.Equal(t, "the pods", len(strings.Fields(n.Kubectl("get", "pods", ofRedis, "-o", "name"))), 6)
	n.Apply(clusterTier("shards: 3"))
	status = awaitCluster(n)

	withoutOperator(t)
	cutPower(t, n, c, status.Shards[0].Master, "A node loses power while the operator is down, `Cluster`")
	stop()
}

func TestOnWorkersAClusterGrowsAndShrinksUnderLoad(t *testing.T) {
	for name, image := range map[string]func(*testing.T) string{"redis": importNewestRedis, "valkey": importValkey} {
		t.Run(name, func(t *testing.T) {
			with := "image: '" + image(t) + "', shards: "
			n, _ := startCluster(t, "cluster-shards-"+name, with+"3")
			c, stop := startCounters(t, n)
			began := time.Now()
			n.Apply(clusterTier(with + "4"))
			n.Kubectl("wait", "cache/t", "--timeout=2m", "--for=jsonpath={.status.cluster[0].migration.toShards}=4")
			testenv.Equal(t, "the slots", slotsOf(awaitCluster(n)), "[4096 4096 4096 4096]")
			grown := time.Now()
			n.Apply(clusterTier(with + "3"))
			testenv.Equal(t, "the slots", slotsOf(awaitCluster(n)), "[5461 5461 5462]")
			shrunk := time.Now()
			testenv.Eventually(t, "the fourth shard to go", func() bool {
				return len(strings.Fields(n.Kubectl("get", "pods,statefulsets,pdb", ofRedis, "-o", "name"))) == 6+6+3
			})
			stop()
			c.expectSeeded(t)
			measure("From 3 shards to 4 and back, "+name, "%s and %s; %s",
				grown.Sub(began).Round(time.Second), shrunk.Sub(grown).Round(time.Second), c.summary())
		})
	}
}

// Of four masters on three nodes, one node has two. Redis elects none without them.
func TestOnWorkersAClusterSurvivesTheLossOfHalfItsMasters(t *testing.T) {
	n, status := startCluster(t, "cluster-tie", "shards: 4, tls: {}")
	c, stop := startCounters(t, n)
	var crowded string
	seen := map[string]bool{}
	for _, shard := range status.Shards {
		node := n.Get("pod/"+shard.Master, "{.spec.nodeName}")
		if seen[node] {
			crowded = shard.Master
		}
		seen[node] = true
	}
	startOperator := withoutOperator(t)
	cutPower(t, n, c, crowded, "The node with two of four masters loses power, `Cluster`")
	startOperator()
	testenv.Eventually(t, "the operator to see it", func() bool { return !clusterStatus(n).FailoverPossible })
	awaitCluster(n)
	stop()
}

func TestOnWorkersAClusterOutlastsARestartANewPasswordAndTheLossOfAllItsPods(t *testing.T) {
	n, status := startCluster(t, "cluster-faults", "shards: 3")
	c, stop := startCounters(t, n)
	n.Kubectl("patch", "secret", status.Name, "-p", `{"stringData":{"password":"a \"new\" one"}}`)
	const password = `a "new" one`
	testenv.Eventually(t, "the cache pods to be given the password", func() bool {
		return strings.Contains(n.Secret("t.credentials", `credentials\.json`), `a \"new\" one`)
	})
	master := awaitCluster(n).Shards[1].Master
	testenv.Equal(t, "the new password", nodeCLI(n, master, password, "ping"), "PONG")

	startOperator := withoutOperator(t)
	c.outage.Store(true)
	nodeCLI(n, master, password, "shutdown", "nosave")
	back := c.allShardsBack(t, time.Now())
	testenv.Eventually(t, "it to follow its replica", func() bool {
		return strings.Contains(nodeCLI(n, master, password, "info", "replication"), "master_link_status:up")
	})
	measure("A master restarts empty while the operator is down, `Cluster`",
		"writes back in %s, %d%% of keys kept", back, c.kept())
	c.expectSeeded(t)
	startOperator()

	for _, how := range []struct {
		name  string
		flags []string
	}{{"deleted", nil}, {"deleted by force", []string{"--force", "--grace-period=0"}}} {
		n.Kubectl("wait", "pods", ofRedis, "--for=condition=Ready", "--timeout=2m")
		awaitCluster(n)
		earlier, began := redisUIDs(n), time.Now()
		n.Kubectl(append([]string{"delete", "pods", ofRedis}, how.flags...)...)
		awaitNewPods(n, earlier)
		back := c.allShardsBack(t, began)
		n.Kubectl("wait", "cache/t", "--timeout=40s", "--for=condition=Ready")
		testenv.Equal(t, "the slots", slotsOf(awaitCluster(n)), "[5461 5461 5462]")
		measure("All Redis pods are "+how.name+" at once, `Cluster`",
			"all new and serving in %s, Ready in %s, %d%% of keys kept", back, time.Since(began).Round(time.Second), c.kept())
	}
	stop()
}

func TestOnWorkersNoDrainOrChangeOfAClusterLosesAKey(t *testing.T) {
	n, status := startCluster(t, "cluster-changes", "shards: 3")
	c, stop := startCounters(t, n)
	node := n.Get("pod/"+status.Shards[0].Master, "{.spec.nodeName}")
	t.Cleanup(func() { n.Kubectl("uncordon", node) })
	n.Kubectl("drain", node, "--delete-emptydir-data", "--timeout=2m")
	n.Kubectl("wait", "statefulsets", ofRedis, "--timeout=2m", "--for=jsonpath={.status.readyReplicas}=1")
	n.Kubectl("uncordon", node)
	testenv.Eventually(t, "two nodes to be too few", func() bool {
		return strings.Contains(clusterStatus(n).Message, "could not vote")
	})
	awaitCluster(n)

	n.Apply(clusterTier("image: 'localhost/absent:1'"))
	testenv.Contains(t, awaitReason(n, "cache/t", "RedisReady", "ImagePullFailed"), "still serves")
	began := time.Now()
	n.Apply(clusterTier("maxSize: 64Mi, tls: {}, image: '" + importValkey(t) + "'"))
	status = awaitCluster(n)
	t.Logf("the members ran Valkey, smaller and with TLS, %s after the change", time.Since(began).Round(time.Second))
	testenv.Equal(t, "the images", n.Kubectl("get", "pods", ofRedis, "-o", "jsonpath={..containers[0].image}"),
		strings.TrimSpace(strings.Repeat("localhost/valkey:test ", 6)))
	master, password := status.Shards[0].Master, n.Secret(status.Name, "password")
	testenv.Contains(t, nodeCLI(n, master, password, "--tls", "--insecure", "-p", "6380", "config", "get", "maxmemory"),
		fmt.Sprint(64<<20))
	testenv.Eventually(t, "the plain port to close", func() bool { return nodeCLI(n, master, password, "ping") == "" })
	stop()
	c.expectSeeded(t)
	measure("A node is drained, and the spec changes, `Cluster`", "%s", c.summary())
}
