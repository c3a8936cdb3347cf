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
	agreeOn(t, map[string]string{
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
	})
}

// Before Kubernetes 1.34, the first form of these rules cost too much for the CRDs to be installed at all.
func TestEverySizeIsChecked(t *testing.T) {
	cases := map[string]string{}
	for field, spec := range map[string]string{
		"spec.memory.maxSize":                     "type: Memory, memory: {maxSize: %s}",
		"spec.levels[0].memory.maxSize":           "type: Composite, levels: [{memory: {maxSize: %s}}]",
		"spec.redis.managed.maxSize":              managed("maxSize: %s"),
		"spec.maxValueSize":                       "type: Memory, maxValueSize: %s",
		"spec.origin.sliceSize":                   "type: Memory, origin: {url: 'http://o', sliceSize: %s}",
		"spec.invalidation.redis.managed.maxSize": "type: Memory, invalidation: {redis: {managed: {maxSize: %s}}}",
	} {
		for _, size := range []string{"64Mi", "64M", "67108864"} {
			cases[testenv.Tier("t", fmt.Sprintf(spec, size))] = ""
		}
		for _, size := range []string{"64m", "67108864000m", "64MB", "64", "-64Mi", "2Ti", "'1e2147483647'"} {
			cases[testenv.Tier("t", fmt.Sprintf(spec, size))] = field
		}
	}
	cases[channel("c", "redis: {managed: {maxSize: 64m}}")] = "a small m means thousandths"
	agreeOn(t, cases)
}

func TestAPortMustExist(t *testing.T) {
	external := func(address string) string {
		return testenv.Tier("t", "type: Redis, redis: {external: {addresses: ['"+address+"']}}")
	}
	origin := func(url string) string { return testenv.Tier("t", "type: Memory, origin: {url: '"+url+"'}") }
	const refused = "a port from 1 to 65535"
	agreeOn(t, map[string]string{
		external("r:65535"): "", external("r:65536"): refused, external("[::1]:99999"): refused,
		origin("http://o:65535/a:99999"): "", origin("http://[::1]"): "", origin("http://o:99999"): refused,
		origin("https://[::1]:0/a"): refused, origin("http://o:99999999999999999999"): refused,
		channel("c", "redis: {external: {addresses: ['r:99999']}}"): refused,
	})
}

func TestARefusalRepeatsNoPassword(t *testing.T) {
	external := func(address string) string {
		return testenv.Tier("t", "type: Redis, redis: {external: {addresses: ['"+address+"']}}")
	}
	origin := func(url string) string { return testenv.Tier("t", "type: Memory, origin: {url: '"+url+"'}") }
	agreeOn(t, map[string]string{
		external("rediss://user:" + password + "@r:6380"):  "credentialsSecretRef",
		external("rediss://user:" + password + "@r:99999"): "credentialsSecretRef",
		external(":" + password + "@r:6379"):               "credentialsSecretRef",
		external("redis://r:6379?password=" + password):    "credentialsSecretRef",
		external("r:6380,password=" + password + ",ssl=1"): "credentialsSecretRef",
		origin("https://user:" + password + "@o:99999"):    "no credentials",
		origin("https://user:" + password + "%zz@o"):       "no credentials",
		origin("https://o/?token=" + password):             "no credentials",
	})
}

func TestWhatANativeTierMayNotHave(t *testing.T) {
	native := func(spec string) string { return testenv.Tier("t", "keyspace: Native", spec) }
	levels := func(list string) string { return native("type: Composite, levels: [" + list + "]") }
	const cluster = "{external: {mode: Cluster, addresses: ['a:1']}}"
	agreeOn(t, map[string]string{
		native("type: Redis"):                             "",
		native("type: Redis, redis: {compression: None}"): "",
		levels("{memory: {ttl: 1m}}, {redis: {}}"):        "",
		levels("{tierRef: {name: base}}"):                 "",

		testenv.Tier("t", "type: Redis, keyspace: native"):           "spec.keyspace",
		native("type: Memory"):                                       "needs one Redis level",
		native("type: PassThrough"):                                  "needs one Redis level",
		levels("{memory: {}}"):                                       "needs one Redis level",
		levels("{redis: {}}, {memory: {}}"):                          "needs one Redis level",
		levels("{redis: {}}, {redis: {}}"):                           "needs one Redis level",
		levels("{memory: {}}, {memory: {}}, {redis: {}}"):            "needs one Redis level",
		native("type: Redis, origin: {url: 'http://o'}"):             "takes no origin",
		native("type: Redis, ttl: 1m"):                               "takes no ttl:",
		native("type: Redis, herd: {ttlJitter: 5%}"):                 "takes no ttlJitter",
		native("type: Redis, invalidation: {channelRef: {name: c}}"): "takes no channelRef",
		native("type: Redis, redis: {prefix: p}"):                    "takes no prefix",
		levels("{redis: {prefix: p}}"):                               "takes no prefix",
		native("type: Redis, redis: {compression: zstd}"):            "takes no compression",
		levels("{redis: {compression: Gzip}}"):                       "takes no compression",
		native("type: Redis, redis: " + cluster):                     "",
		levels("{redis: " + cluster + "}"):                           "",
	})
}

func TestWhatChoosesKeysAndTunesAManagedRedisIsChecked(t *testing.T) {
	native := func(spec string) string { return testenv.Tier("t", "keyspace: Native", spec) }
	keys := func(fields string) string {
		return native("type: Composite, levels: [{memory: {}}, {redis: {}}], keys: {" + fields + "}")
	}
	managed := func(fields string) string { return native("type: Redis, redis: {managed: {" + fields + "}}") }
	agreeOn(t, map[string]string{
		keys("only: ['a:*'], never: ['a:b:*']"):                       "",
		managed("evictionPolicy: noeviction, keyspaceEvents: 'KEg$'"): "",

		keys("only: [a], never: [a]"):            "both only and never",
		keys("only: []"):                         "spec.keys.only",
		native("type: Redis, keys: {only: [a]}"): "keys is only for a Composite in keyspace Native",
		managed("evictionPolicy: lru"):           "Unsupported value",
		managed("keyspaceEvents: x"):             "must be K, E or both",
		managed("keyspaceEvents: 'Ex --x'"):      "must be K, E or both",
	})
}

func TestAKeyspaceCannotChange(t *testing.T) {
	for was, patches := range map[string][]string{"Tier": {`"Native"`}, "Native": {`"Tier"`, "null"}} {
		tier := parse(t, testenv.Tier("was-"+strings.ToLower(was), "type: Redis, keyspace: "+was))[0]
		tier.SetNamespace("default")
		testenv.OK(t, kube.Create(ctx, tier))
		t.Cleanup(func() { testenv.OK(t, kube.Delete(ctx, tier)) })
		patch := func(spec string) error {
			return kube.Patch(ctx, tier, client.RawPatch(client.Merge.Type(), []byte(`{"spec":{`+spec+`}}`)))
		}
		for _, value := range patches {
			testenv.Contains(t, fmt.Sprint(patch(`"keyspace":`+value)), "keyspace cannot change")
		}
		testenv.OK(t, patch(`"replicas":3`))
	}
}

func TestTheFieldsForPlatformTeamsAreChecked(t *testing.T) {
	memory := func(spec string) string { return testenv.Tier("t", "type: Memory", spec) }
	rolling := func(fields string) string { return memory("strategy: {rollingUpdate: {" + fields + "}}") }
	agreeOn(t, map[string]string{
		memory("service: {type: LoadBalancer, annotations: {a: b}, trafficDistribution: PreferClose}"): "",
		memory("disruptionBudget: {minAvailable: 50%}, strategy: {type: Recreate}"):                    "",
		memory("invalidation: {redis: {managed: {tls: {}}}}"):                                          "",
		memory("auth: {tokens: [{secretRef: {name: s}, readOnly: true}]}"):                             "",
		rolling("maxSurge: 0, maxUnavailable: 25%"):                                                    "",

		memory("service: {type: ExternalName}"):                          "spec.service.type",
		memory("service: {trafficDistribution: Near}"):                   "spec.service.trafficDistribution",
		memory("strategy: {type: Recreate, rollingUpdate: {}}"):          "spec.strategy.rollingUpdate",
		rolling("maxSurge: 0, maxUnavailable: 0%"):                       "cannot both be 0",
		rolling("maxSurge: -1"):                                          "spec.strategy.rollingUpdate.maxSurge",
		rolling("maxUnavailable: 101%"):                                  "spec.strategy.rollingUpdate.maxUnavailable",
		memory("disruptionBudget: {minAvailable: 1, maxUnavailable: 1}"): "not both",
		memory("disruptionBudget: {minAvailable: half}"):                 "spec.disruptionBudget.minAvailable",
		memory("auth: {tokens: [{readOnly: true}]}"):                     "spec.auth.tokens[0].secretRef",
		memory("invalidation: {redis: {}, mode: None}"):                  "spec.invalidation.redis",
		memory("invalidation: {redis: {}, channelRef: {name: c}}"):       "spec.invalidation.redis",
		testenv.Tier("t", composite, "invalidation: {redis: {}}"):        "spec.invalidation.redis",
	})
}

const password = "s3cr3t"

// agreeOn takes manifests, each with what `validate` and the API server must both say in refusing it.
func agreeOn(t *testing.T, cases map[string]string) {
	for text, field := range cases {
		set, offline := manifest.Read([]string{"-"}, strings.NewReader(text))
		stored := parse(t, text)[0]
		stored.SetNamespace("default")
		online := kube.Create(ctx, stored, client.DryRunAll, client.FieldValidation("Strict"))
		if strings.Contains(fmt.Sprint(offline, online), password) {
			t.Errorf("%s want no password repeated:\n%v\n%v", text, offline, online)
		}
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
