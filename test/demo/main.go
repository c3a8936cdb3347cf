// Command demo is `make demo` and `make demo-cluster`. It runs from the root of the checkout.
package main

import (
	"flag"
	"net"
	"os"
	"strings"

	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/internal/story"
	"github.com/cachetier/cachetier/test/testenv"
)

const sample = "config/samples/composite.yaml"

func main() {
	inCluster := flag.Bool("cluster", false, "use the throwaway cluster that this runs in")
	flag.Parse()
	testenv.Main(func(t testenv.T) int {
		if *inCluster {
			onCluster(t)
		} else {
			locally(t)
		}
		t.Logf("==> cleaning up")
		return 0
	})
}

func locally(t testenv.T) {
	manifest, err := os.ReadFile(sample)
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("==> starting a slow origin, a Redis, and three replicas of %s:\n\n%s", sample, manifest)
	origin, redis := story.StartOrigin(t, "127.0.0.1:0"), testenv.StartRedis(t)
	var replicas []string
	for range 3 {
		local := strings.Replace(string(manifest), "catalog-api:8080", origin.Addr, 1)
		replicas = append(replicas, testenv.StartReplica(t, local, redis.Addr).Proxy)
	}
	origin.Tell(t, replicas, testenv.Token)
}

func onCluster(t testenv.T) {
	t.Logf("==> helm install cachetier charts/cachetier")
	kube.Install(t)
	shop := kube.Restricted(t, "shop")
	origin := story.StartOrigin(t, net.JoinHostPort(kube.NodeIP(), "0"))
	shop.Expose("catalog-api", origin.Addr)
	t.Logf("==> kubectl apply -f %s", sample)
	shop.Kubectl("apply", "-f", sample)
	shop.AwaitReady("cache/catalog")
	t.Logf("%s\n", shop.Kubectl("get", "cache,pods"))
	origin.Tell(t, shop.Pods("catalog", "8080"), shop.Token("catalog"))
	t.Logf("==> kubectl describe cache catalog, once its figures have caught up")
	shop.Kubectl("wait", "cache/catalog", "--for=jsonpath={.status.stats.loads}=2", "--timeout=1m")
	t.Logf("%s", shop.Kubectl("describe", "cache", "catalog"))
}
