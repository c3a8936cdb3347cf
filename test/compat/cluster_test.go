//go:build compat

package compat

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

const (
	tierChannel = "default/t#channel"
	tierLedger  = "default/t#tags"
)

func onCluster(cluster *testenv.Cluster) string {
	return "redis: {external: {mode: Cluster, addresses: ['" + strings.Join(cluster.Addrs(), "', '") + "']}}"
}

func overCluster(cluster *testenv.Cluster) string {
	return "type: Composite, levels: [{memory: {}}, {" + onCluster(cluster) + "}]"
}

func keyOn(t *testing.T, cluster *testenv.Cluster, shard int, stem string) string {
	return strings.TrimPrefix(cluster.KeyOn(t, shard, "default/t:"+stem), "default/t:")
}

// As in a rollback, the release comes to pods that have stopped using the channel that it knows.
func TestAReleaseThatJoinsLateOnAClusterHearsEveryWrite(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		cluster := testenv.StartCluster(t)
		writer := startPod(t, current, cluster.Servers[0], overCluster(cluster))
		listener := cluster.Client(t).Subscribe(t.Context(), tierChannel)
		_, err := listener.Receive(t.Context())
		testenv.OK(t, err)
		home := cluster.Servers[cluster.ShardOf(t, tierChannel)].Client(t)
		testenv.Eventually(t, "writes to leave the channel", func() bool {
			writer.put("probe", "v")
			testenv.OK(t, home.Publish(t.Context(), tierChannel, "end").Err())
			for alone := true; ; alone = false {
				m, err := listener.ReceiveMessage(t.Context())
				testenv.OK(t, err)
				if m.Payload == "end" {
					return alone
				}
			}
		})
		testenv.OK(t, listener.Close())

		reader := startPod(t, release, cluster.Servers[0], overCluster(cluster))
		for i := range 100 {
			key, value := fmt.Sprint("k", i%5), fmt.Sprint(i)
			writer.put(key, value)
			reader.expect(key, value)
		}
	})
}

func TestAReleasesPurgeOutlivesTheShardOfItsLedger(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		// A pod with no memory is not on the channel, and learns of the purge from the ledger.
		for name, spec := range map[string]func(*testenv.Cluster) string{
			"Composite": overCluster, "Redis": func(c *testenv.Cluster) string { return "type: Redis, " + onCluster(c) },
		} {
			t.Run(name, func(t *testing.T) {
				cluster := testenv.StartCluster(t)
				down := cluster.ShardOf(t, tierLedger)
				purged, kept := keyOn(t, cluster, (down+1)%3, "purged"), keyOn(t, cluster, (down+1)%3, "kept")
				old := startPod(t, release, cluster.Servers[0], spec(cluster))
				ours := startPod(t, current, cluster.Servers[0], spec(cluster))
				ours.put(purged+"?tag=a", "v")
				ours.put(kept+"?tag=b", "v")
				old.invalidate(`{"tags": ["a"]}`)
				ours.expect(kept, "v")
				testenv.OK(t, old.Stop())

				cluster.Servers[down].Kill()
				ours.expectMiss(purged)
				ours.api(http.MethodGet, "keys/"+kept, "").Expect(t, http.StatusOK, "v")
			})
		}
	})
}
