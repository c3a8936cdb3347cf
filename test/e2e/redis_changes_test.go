//go:build e2e

package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/testenv"
)

const (
	nativeTier = "keyspace: Native, type: Composite, replicas: 1, " + modest
	// standaloneParts are a Service, two Secrets and a StatefulSet.
	standaloneParts = 4
)

func awaitChange(n kube.Namespace, spec ...string) {
	n.T.Helper()
	n.Apply(testenv.Tier("t", spec...))
	n.AwaitReady("cache/t")
}

func redisParts(n kube.Namespace) int {
	return len(strings.Fields(n.Kubectl("get", "services,secrets,statefulsets,pdb", ofRedis, "-o", "name")))
}

// redisRuns changes when any Redis pod is replaced or restarts.
func redisRuns(n kube.Namespace) string {
	return n.Kubectl("get", "pods", ofRedis, "-o",
		"jsonpath={range .items[*]}{.metadata.uid}/{.status.containerStatuses[*].restartCount} {end}")
}

// direct is a client of the Redis in one pod, which repeats no command.
func direct(t *testing.T, n kube.Namespace, pod string) *redis.Client {
	client := redis.NewClient(&redis.Options{
		Addr: net.JoinHostPort(n.Get("pod/"+pod, "{.status.podIP}"), "6379"), Password: n.Secret(redisID(n), "password"),
		MaxRetries: -1, ReadTimeout: testenv.Patience, Protocol: 2,
	})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func copiesSent(t *testing.T, client *redis.Client) int {
	sent, err := strconv.Atoi(client.InfoMap(t.Context(), "stats").Item("Stats", "sync_full"))
	testenv.OK(t, err)
	return sent
}

func TestATierKeepsItsEntriesIntoModeSentinelAndBack(t *testing.T) {
	t.Parallel()
	n := namespace(t, "tier-mode")
	awaitChange(n, strict, levelsWith(""))
	c := &counter{keys: keysOf(t, n)}
	c.seed(t)
	stop := c.load(t, c.readSeeded)
	for _, mode := range []string{"mode: Sentinel", ""} {
		awaitChange(n, strict, levelsWith(mode))
		c.awaitWrite(t)
		testenv.Equal(t, "the percentage kept with "+mode, c.kept(), 100)
	}
	stop()
	testenv.Equal(t, "the Redis's objects", redisParts(n), standaloneParts)
}

// It runs alone, since another test's new Service could be given an address that this one has just freed.
func TestMembersWhoseServicesAreDeletedKeepRunning(t *testing.T) {
	n := namespace(t, "member-services")
	awaitChange(n, nativeTier, levelsWith("mode: Sentinel"))
	k, runs := keysOf(t, n), redisRuns(n)
	k.seed(t)
	id, master := redisID(n), strings.TrimSuffix(n.Get("cache/t", "{.status.sentinel[0].master}"), "-0")
	config := n.Secret(id+".group", `group\.json`)
	for _, deleted := range [][]string{{"service", master}, {"services,secrets", ofRedis}} {
		n.Kubectl(append([]string{"delete"}, deleted...)...)
		testenv.Eventually(t, "the objects to be back", func() bool { return redisParts(n) == 11 })
		n.AwaitReady("cache/t")
		testenv.Equal(t, "the members' config", n.Secret(id+".group", `group\.json`), config)
		testenv.Contains(t, config, strconv.Quote(n.Get("service/"+master, "{.spec.clusterIP}")))
	}
	keysOf(t, n).expectSeeded(t)
	testenv.Equal(t, "the members' runs", redisRuns(n), runs)
}

func TestAMemberThatIsTooOldToCopyItsMasterStopsTrying(t *testing.T) {
	t.Parallel()
	n := namespace(t, "older-image")
	newest := "mode: Sentinel, image: '" + importRedis(t, "localhost/redis:8", os.Getenv("NEWEST_REDIS_PROGRAMS")) + "'"
	awaitChange(n, nativeTier, levelsWith(newest))
	k, master := keysOf(t, n), direct(t, n, n.Get("cache/t", "{.status.sentinel[0].master}"))
	k.seed(t)
	before := copiesSent(t, master)

	n.Apply(testenv.Tier("t", nativeTier, levelsWith("mode: Sentinel")))
	defer func() { t.Logf("the master forked %d times", copiesSent(t, master)-before) }()
	testenv.Contains(t, awaitReason(n, "cache/t", "RedisReady", "HandoverFailed"),
		"Redis 7.", "Redis 8.", "too old", "still serves")
	awaitChange(n, nativeTier, levelsWith(newest))
	testenv.Equal(t, "the forks are few", copiesSent(t, master)-before < 30, true)
	k.expectSeeded(t)
}

func TestAChangeOfModeThatMeetsAQuotaAndIsUndoneLeavesNothing(t *testing.T) {
	t.Parallel()
	n := namespace(t, "quota")
	awaitChange(n, nativeTier, levelsWith(""))
	k, runs := keysOf(t, n), redisRuns(n)
	k.seed(t)
	services := len(strings.Fields(n.Kubectl("get", "services", "-o", "name")))
	n.Kubectl("create", "quota", "services", fmt.Sprint("--hard=services=", services+2))
	n.Kubectl("wait", "quota/services", fmt.Sprint("--for=jsonpath={.status.used.services}=", services))

	n.Apply(testenv.Tier("t", nativeTier, levelsWith("mode: Sentinel")))
	testenv.Contains(t, awaitReason(n, "cache/t", "Ready", "APIError"), "exceeded quota")
	awaitChange(n, nativeTier, levelsWith(""))
	testenv.Equal(t, "the Redis's objects", redisParts(n), standaloneParts)
	testenv.Equal(t, "the Redis's run", redisRuns(n), runs)
	k.expectSeeded(t)
}

// undoAtTheSwitch kills the operator as it closes the Redis that serves, and undoes the change while it is away.
func undoAtTheSwitch(t *testing.T, n kube.Namespace, from, to string) {
	operator := kube.Namespace{T: t, Name: kube.OperatorNamespace}
	awaitChange(n, nativeTier, levelsWith(from))
	k := keysOf(t, n)
	k.seed(t)
	serving := n.Get("service/"+redisID(n), `{.spec.selector.cachetier\.dev/redis-set}`) + "-0"
	pid, err := strconv.Atoi(filepath.Base(procOf(operator, "--selector=app.kubernetes.io/component=operator")))
	testenv.OK(t, err)
	subscription := direct(t, n, serving).Subscribe(t.Context(), "silent")
	_, err = subscription.Receive(t.Context())
	testenv.OK(t, err)

	n.Apply(testenv.Tier("t", nativeTier, levelsWith(to)))
	_, err = subscription.ReceiveTimeout(t.Context(), 3*time.Minute)
	testenv.OK(t, syscall.Kill(pid, syscall.SIGKILL))
	testenv.Contains(t, fmt.Sprint(err), "EOF")
	killed := time.Now()
	operator.Kubectl("scale", "deployment/cachetier-operator", "--replicas=0")
	t.Cleanup(func() { operator.Kubectl("scale", "deployment/cachetier-operator", "--replicas=1") })
	testenv.Equal(t, "the switch was cut short", len(strings.Fields(n.Kubectl("get", "statefulsets", "-o", "name"))), 4)
	n.Apply(testenv.Tier("t", nativeTier, levelsWith(from)))
	time.Sleep(35*time.Second - time.Since(killed)) // the outage, which outlasts any probe's patience

	operator.Kubectl("scale", "deployment/cachetier-operator", "--replicas=1")
	n.AwaitReady("cache/t")
	k.writesBack(t, time.Now())
	testenv.Equal(t, "the percentage kept", k.kept(), 100)
}

func TestAnOperatorKilledAsItSwitchesToAGroupLosesNoKey(t *testing.T) {
	n := namespace(t, "killed-entering")
	undoAtTheSwitch(t, n, "", "mode: Sentinel")
	testenv.Equal(t, "the Redis's objects", redisParts(n), standaloneParts)
}

func TestOnWorkersAnOperatorKilledAsItSwitchesFromAGroupLosesNoKey(t *testing.T) {
	undoAtTheSwitch(t, withWorkers(t, "killed-leaving"), "mode: Sentinel", "")
}
