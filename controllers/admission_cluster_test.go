package controllers_test

import (
	"fmt"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestModeClusterIsChecked(t *testing.T) {
	managed := func(fields string) string { return testenv.Tier("t", "type: Redis, redis: {managed: {"+fields+"}}") }
	const cluster = "{managed: {mode: Cluster}}"
	agreeOn(t, map[string]string{
		managed("mode: Cluster"):             "",
		managed("mode: Cluster, shards: 64"): "",

		managed("mode: Cluster, shards: 2"):  "spec.redis.managed.shards",
		managed("mode: Cluster, shards: 65"): "spec.redis.managed.shards",
		managed("shards: 3"):                 "only for mode Cluster",
		managed("mode: Sentinel, shards: 3"): "only for mode Cluster",

		channel("c", "redis: "+cluster):                                       "use mode Sentinel",
		testenv.Tier("t", "type: Memory, invalidation: {redis: "+cluster+"}"): "use mode Sentinel",
	})
}

func TestANativeTierCannotChangeToOrFromModeCluster(t *testing.T) {
	const (
		standalone = `"type":"Redis","levels":null,"redis":null`
		cluster    = `"type":"Redis","levels":null,"redis":{"managed":{"mode":"Cluster"}}`
		composite  = `"type":"Composite","redis":null,"levels":[{"memory":{}},{"redis":{"managed":{"mode":"Cluster"}}}]`
		refusal    = "its keys would be lost"
	)
	for i, c := range []struct{ keyspace, mode, to, outcome string }{
		{"Native", "Standalone", cluster, refusal}, {"Native", "Sentinel", composite, refusal},
		{"Native", "Cluster", standalone, refusal}, {"Native", "Cluster", composite, "<nil>"},
		{"Tier", "Standalone", cluster, "<nil>"},
	} {
		tier := parse(t, testenv.Tier(fmt.Sprint("mode-", i),
			"type: Redis, suspend: true, keyspace: "+c.keyspace, "redis: {managed: {mode: "+c.mode+"}}"))[0]
		tier.SetNamespace("default")
		testenv.OK(t, kube.Create(ctx, tier))
		t.Cleanup(func() { testenv.OK(t, kube.Delete(ctx, tier)) })
		err := kube.Patch(ctx, tier, client.RawPatch(client.Merge.Type(), []byte(`{"spec":{`+c.to+`}}`)))
		testenv.Contains(t, fmt.Sprint(err), c.outcome)
	}
}
