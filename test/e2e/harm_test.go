//go:build e2e

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/testenv"
)

// modest leaves the node's CPU to the tests that run beside one.
const modest = "resources: {requests: {cpu: 25m}}"

// unkept sends each request on a new connection, so that it shows which pods the Service has.
var unkept = &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}}

func readyPods(n kube.Namespace, tier string) (names []string) {
	for line := range strings.Lines(n.Kubectl("get", "pods", "-l", "cachetier.dev/tier="+tier, "--no-headers")) {
		if fields := strings.Fields(line); fields[1] == "1/1" && fields[2] == "Running" {
			names = append(names, fields[0])
		}
	}
	return names
}

func TestPodsAreReplacedWhileRedisIsDownButNotByOnesWithWrongSettings(t *testing.T) {
	t.Parallel()
	n := namespace(t, "outage")
	startOrigin(t, n, "origin")
	server := testenv.StartRedis(t, "--bind", "127.0.0.1", kube.NodeIP(), "--requirepass", "right")
	tier := func(port string) string {
		return testenv.Tier("t", "type: Composite", modest, "origin: {url: 'http://origin:8080'}",
			"levels: [{memory: {}}, {redis: {external: {credentialsSecretRef: {name: login}, addresses: ['"+
				net.JoinHostPort(kube.NodeIP(), port)+"']}}}]")
	}
	working := tier(testenv.Port(server.Addr))
	n.Apply(testenv.Secret("login", "password", "right") + working)
	n.AwaitReady("cache/t")
	proxy, pods := n.Service("t", "8080"), fmt.Sprint(readyPods(n, "t"))
	testenv.AwaitPort(t, proxy)
	stop := steadyLoad(t, func(i int) error {
		return wants(200, "origin", testenv.RequestWith(unkept, http.MethodGet, fmt.Sprint("http://", proxy, "/", i), ""))
	})
	// The third pod has asked to be ready for well over the time after which an unchanged one would be.
	staysOut := func(what string) {
		t.Helper()
		testenv.Eventually(t, "the new pod's probes to fail", func() bool {
			for name := range strings.FieldsSeq(awaitPods(n, "t", 3)) {
				if name = strings.TrimPrefix(name, "pod/"); !strings.Contains(pods, name) {
					counts := n.Kubectl("get", "events", "--field-selector=reason=Unhealthy,involvedObject.name="+name,
						"-o", `go-template={{range .items}}{{if ge .count 6}}enough{{end}}{{end}}`)
					return counts != ""
				}
			}
			return false
		})
		testenv.Equal(t, "the ready pods after "+what, fmt.Sprint(readyPods(n, "t")), pods)
	}

	n.Apply(tier(testenv.Port(testenv.FreeAddr(t))))
	awaitReason(n, "cache/t", "Ready", "Unreachable")
	staysOut("a wrong address")
	testenv.Equal(t, "Degraded", n.Get("cache/t", `{.status.conditions[?(@.type=="Degraded")].status}`), "False")
	n.Apply(working)
	n.AwaitReady("cache/t")
	awaitPods(n, "t", 2)

	n.Apply(testenv.Secret("login", "password", "wrong"))
	testenv.Eventually(t, "the pods' Secret", func() bool {
		return strings.Contains(n.Secret("t.credentials", `credentials\.json`), `"wrong"`)
	})
	n.Kubectl("rollout", "restart", "deployment/t")
	awaitReason(n, "cache/t", "Ready", "AuthenticationFailed")
	staysOut("a wrong password")

	server.Kill()
	testenv.Contains(t, awaitReason(n, "cache/t", "Degraded", "WritesFailing"), "writes fail", kube.NodeIP())
	n.Kubectl("rollout", "status", "deployment/t", "--timeout=2m")
	began, replaced := time.Now(), readyPods(n, "t")[0]
	n.Kubectl("delete", "pod", replaced, "--wait=false")
	testenv.Eventually(t, "its successor", func() bool { return len(readyPods(n, "t")) == 2 })
	t.Logf("with Redis down, a deleted pod was replaced in %s", time.Since(began).Round(100*time.Millisecond))
	awaitPods(n, "t", 2)
	stop()
	for _, pod := range readyPods(n, "t") {
		testenv.Equal(t, pod+" is from before the outage", strings.Contains(pods, pod), false)
	}
}

func TestADeletedTiersRedisStaysUntilItsLastUserGoes(t *testing.T) {
	t.Parallel()
	n := namespace(t, "sharing")
	user := func(name, replicas string) string {
		return testenv.Tier(name, "type: Composite, levels: [{tierRef: {name: base}}]", modest, "replicas: "+replicas)
	}
	n.Apply(testenv.Tier("base", "type: Redis, replicas: 0") + user("idle", "0") + user("t", "1"))
	n.AwaitReady("cache/idle", "cache/t")
	token := bearer(n.Token("t"))
	key := func(pod string) string { return "http://" + pod + "/v1/keys/k" }
	testenv.Request(http.MethodPut, key(n.Pods("t", "8081")[0]), "kept", token).Expect(t, 204, "")
	redis := func(kinds, format string) string {
		return n.Kubectl("get", kinds, "-l", "app.kubernetes.io/component=redis", "-o", format)
	}
	const uids = "jsonpath={.items[*].metadata.uid}"
	pod := redis("pods", uids)

	// Each way that the garbage collector has: at once, and with the dependents first.
	n.Kubectl("delete", "cache/base", "--cascade=foreground", "--timeout=1m")
	n.Kubectl("delete", "cache/idle", "--timeout=1m")
	testenv.Contains(t, awaitReason(n, "cache/t", "Ready", "TierNotFound"), `"base" has been deleted`)
	n.Kubectl("scale", "cache/t", "--replicas=2")
	n.Kubectl("wait", "cache/t", "--for=jsonpath={.status.readyReplicas}=2", "--timeout=2m")
	for _, pod := range n.Pods("t", "8081") {
		testenv.Request(http.MethodGet, key(pod), "", token).Expect(t, 200, "kept")
	}
	testenv.Equal(t, "the Redis pod", redis("pods", uids), pod)

	n.Kubectl("delete", "pods", "-l", "app.kubernetes.io/component=redis")
	testenv.Eventually(t, "Redis to come back", func() bool {
		return testenv.Request(http.MethodPut, key(n.Pods("t", "8081")[0]), "again", token).Status == 204
	})
	n.Kubectl("delete", "cache/t", "--timeout=1m")
	testenv.Eventually(t, "the Redis to go", func() bool { return redis("all,secrets", "name") == "" })
}

func TestClientsKeepTheirTokenWhenBothOfItsSecretsAreDeleted(t *testing.T) {
	t.Parallel()
	n := namespace(t, "tokens")
	n.Apply(testenv.Secret("reader", "token", "only-reads") + testenv.Tier("t", "type: Memory, invalidation: {mode: None}",
		"replicas: 1", modest, "auth: {tokens: [{secretRef: {name: reader}, readOnly: true}]}"))
	n.AwaitReady("cache/t")
	first, url := n.Token("t"), "http://"+n.Pods("t", "8081")[0]+"/v1/keys/k"
	put := func(token string) testenv.Response { return testenv.Request(http.MethodPut, url, "v", bearer(token)) }
	put(first).Expect(t, 204, "")
	put("only-reads").Expect(t, 403, "read-only")
	stop := steadyLoad(t, func(int) error { return wants(204, "", put(first)) }, func(int) error {
		return wants(200, "v", testenv.Request(http.MethodGet, url, "", bearer("only-reads")))
	})

	// Otherwise the operator may restore one from the other, between the two deletions.
	patch(n, "t", `{"suspend":true}`)
	awaitReason(n, "cache/t", "Ready", "Suspended")
	n.Kubectl("delete", "secret", "t-binding", "t.credentials")
	patch(n, "t", `{"suspend":false}`)
	n.Kubectl("wait", "secret/t-binding", "--for=create", "--timeout=1m")
	second := n.Token("t")
	testenv.Equal(t, "the binding has a new token", second != first, true)
	put(second).Expect(t, 204, "")
	put(first).Expect(t, 204, "")
	stop()
}

func TestARolloutFinishesWithOnePodOnEachNodeAndNoRoomForAnother(t *testing.T) {
	t.Parallel()
	n := namespace(t, "anti-affinity")
	nodes := strings.Fields(n.Kubectl("get", "nodes", "--field-selector=spec.unschedulable=false", "-o", "name"))
	n.Apply(testenv.Tier("t", "type: PassThrough", modest, fmt.Sprint("replicas: ", len(nodes)),
		"podTemplate: {spec: {affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: ["+
			"{topologyKey: kubernetes.io/hostname, labelSelector: {matchLabels: {cachetier.dev/tier: t}}}]}}}}"))
	n.AwaitReady("cache/t")
	before := fmt.Sprint(readyPods(n, "t"))

	patch(n, "t", `{"resources":{"requests":{"cpu":"1000"}}}`)
	testenv.Contains(t, awaitReason(n, "cache/t", "Ready", "Unschedulable"), "Insufficient cpu")
	testenv.Equal(t, "the pods after a change that no node can take", fmt.Sprint(readyPods(n, "t")), before)

	replacesAll := func() {
		t.Helper()
		n.Kubectl("rollout", "status", "deployment/t", "--timeout=2m")
		n.Kubectl("wait", "deployment/t", "--for=jsonpath={.spec.strategy.rollingUpdate.maxUnavailable}=0")
		now := readyPods(n, "t")
		testenv.Equal(t, "ready pods", len(now), len(nodes))
		for _, pod := range now {
			testenv.Equal(t, pod+" is an old one", strings.Contains(before, pod), false)
		}
		before = fmt.Sprint(now)
	}
	patch(n, "t", `{"resources":{"requests":{"cpu":"30m"}}}`)
	n.AwaitReady("cache/t")
	replacesAll()
	n.Kubectl("rollout", "restart", "deployment/t")
	replacesAll()
}

func TestAWatchedNamespaceCanBeDeleted(t *testing.T) {
	kept, doomed := namespace(t, "kept"), kube.Restricted(t, "doomed")
	kube.Install(t, "namespaces={doomed,kept}")
	t.Cleanup(func() { kube.Install(t) })
	doomed.Apply(testenv.Tier("base", "type: Redis, replicas: 0") +
		testenv.Tier("t", "type: Composite, replicas: 0, levels: [{tierRef: {name: base}}]"))
	doomed.AwaitReady("cache/t")
	doomed.Kubectl("delete", "namespace", doomed.Name, "--wait=false")
	doomed.Kubectl("wait", "--for=delete", "rolebinding/cachetier-operator", "--timeout=1m")

	operator := kube.Namespace{T: t, Name: kube.OperatorNamespace}
	operator.Kubectl("delete", "pods", "--all")
	kept.Apply(testenv.Tier("t", "type: PassThrough, replicas: 0"))
	kept.AwaitReady("cache/t")
	// The operator can be at work before the kubelet has reported its container, which has no logs until then.
	operator.Kubectl("wait", "pods", "--all", "--for=condition=Ready", "--timeout=1m")
	testenv.Contains(t, operator.Kubectl("logs", "deployment/cachetier-operator"), "cannot watch the namespace", "doomed")
	doomed.Kubectl("wait", "--for=delete", "namespace/doomed", "--timeout=2m")

	kept.Kubectl("create", "rolebinding", "editor", "--clusterrole", "edit", "--user", "editor")
	testenv.Equal(t, "an editor may make tiers",
		kept.Kubectl("auth", "can-i", "create", "cachetiers", "--as", "editor"), "yes")
}
