package controllers_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/internal/tier/manifest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestValidateAndTheAPIServerAgree(t *testing.T) {
	tier := func(spec string) string { return testenv.Tier("t", spec) }
	external := func(fields string) string { return tier("type: Redis, redis: {external: {" + fields + "}}") }
	// Each manifest, and the field that both must name in refusing it.
	for text, field := range map[string]string{
		tier("type: Memory"): "",
		tier("type: Memory, ttl: null, memory: {maxSize: 1048576}, " +
			"herd: {ttlJitter: 10%, leaseTTL: 1.5s}, invalidation: {mode: None}"): "",
		tier("type: Redis, redis: {prefix: '{a}:b', compression: zstd, managed: {maxSize: 1.5G}}, " +
			"invalidation: {maxStaleness: 0s}"): "",
		tier(everyField):                        "",
		external("addresses: ['[::1]:6379']"):   "",
		channel("c", "channel: 'any text {*}'"): "",

		tier(""):                                                                  "spec.type",
		tier("type: memory"):                                                      "spec.type",
		tier("type: Memory, replica: 3"):                                          "spec.replica",
		tier("type: Memory, replicas: -1"):                                        "spec.replicas",
		tier("type: Memory, replicas: two"):                                       "spec.replicas",
		tier("type: Memory, ttl: 5 minutes"):                                      "spec.ttl",
		tier("type: Memory, ttl: 1d"):                                             "spec.ttl",
		tier("type: Memory, ttl: 300"):                                            "spec.ttl",
		tier("type: Memory, ttl: 99999999999h"):                                   "spec.ttl",
		tier("type: Memory, memory: {maxSize: 256m}"):                             "spec.memory.maxSize",
		tier("type: Memory, memory: {maxSize: 256MB}"):                            "spec.memory.maxSize",
		tier("type: Memory, memory: {maxSize: 256}"):                              "spec.memory.maxSize",
		tier("type: Memory, memory: {maxSize: 256Pi}"):                            "spec.memory.maxSize",
		tier("type: Memory, redis: {}"):                                           "spec.redis",
		tier("type: Memory, herd: {leaseTTL: 1ms}"):                               "spec.herd.leaseTTL",
		tier("type: Memory, herd: {ttlJitter: 100%}"):                             "spec.herd.ttlJitter",
		tier("type: Memory, origin: {url: 'catalog:8080'}"):                       "spec.origin.url",
		tier("type: Memory, origin: {url: 'http://u:p@o'}"):                       "spec.origin.url",
		tier("type: Composite"):                                                   "spec.levels",
		tier("type: Composite, levels: [{memory: null}]"):                         "spec.levels[0]",
		tier("type: Composite, levels: [{memory: {}, redis: {}}]"):                "spec.levels[0]",
		tier("type: Redis, redis: {prefix: 'a{'}"):                                "spec.redis.prefix",
		tier("type: Redis, redis: {managed: {}, external: {addresses: ['r:1']}}"): "spec.redis",
		tier("type: Memory, invalidation: {mode: Eventual, maxStaleness: 0s}"):    "spec.invalidation.maxStaleness",
		tier("type: Memory, invalidation: {mode: None, channelRef: {name: c}}"):   "spec.invalidation.channelRef",
		external("addresses: ['redis://r:6379']"):                                 "spec.redis.external.addresses[0]",
		external("addresses: ['::1:6379']"):                                       "spec.redis.external.addresses[0]",
		external("addresses: ['a:1', 'b:1']"):                                     "spec.redis.external.addresses",
		external("mode: Sentinel, addresses: ['a:1']"):                            "spec.redis.external.masterName",
		external("mode: Cluster, addresses: ['a:1'], db: 1"):                      "spec.redis.external.db",
		channel("c", "redis: {managed: {}, tierRef: {name: t}}"):                  "spec.redis",
		testenv.Tier("with.dot", "type: Memory"):                                  "metadata.name",
		testenv.Tier(strings.Repeat("x", 64), "type: Memory"):                     "metadata.name",
	} {
		set, offline := manifest.Read([]string{"-"}, strings.NewReader(text))
		stored := parse(t, text)[0]
		stored.SetNamespace("default")
		online := kube.Create(ctx, stored, client.DryRunAll, client.FieldValidation("Strict"))
		if field != "" {
			if !strings.Contains(fmt.Sprint(offline), field) || !strings.Contains(fmt.Sprint(online), field) {
				t.Errorf("%s want %s named by both:\n%v\n%v", text, field, offline, online)
			}
			continue
		}
		if offline != nil || online != nil {
			t.Errorf("%s want it accepted by both:\n%v\n%v", text, offline, online)
		} else if len(set.Tiers) > 0 {
			var defaulted v1alpha1.CacheTier
			testenv.OK(t, kube.Scheme().Convert(stored, &defaulted, nil))
			got, _ := json.Marshal(set.Tiers[0].Spec)
			want, _ := json.Marshal(defaulted.Spec)
			testenv.Equal(t, "defaults", string(got), string(want))
		}
	}
}

func TestTheCRDFitsInClientSideApplysAnnotation(t *testing.T) {
	text, err := os.ReadFile("../config/crd/bases/cachetier.dev_cachetiers.yaml")
	testenv.OK(t, err)
	annotation, err := yaml.YAMLToJSON(text)
	testenv.OK(t, err)
	testenv.Equal(t, "under half of the 256 KiB allowed", len(annotation) < 128<<10, true)
}
