package command_test

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/cachetier/cachetier/cmd/cachetier/internal/command"
	"github.com/cachetier/cachetier/test/testenv"
)

// The test binary stands in for the program when it is started with this variable.
const asProgram = "RUN_AS_CACHETIER=1"

func TestMain(m *testing.M) {
	if os.Getenv("RUN_AS_CACHETIER") != "" {
		os.Exit(command.Main(os.Args))
	}
	os.Exit(m.Run())
}

func program(t *testing.T) string {
	path, err := os.Executable()
	testenv.OK(t, err)
	return path
}

type running struct {
	*testenv.Process
	api string
}

func run(t *testing.T, manifests string, args ...string) running {
	api, metrics := testenv.FreeAddr(t), testenv.FreeAddr(t)
	p := testenv.NewProcess(t, append([]string{program(t), "run", "-f", testenv.WriteFile(t, "tier.yaml", manifests),
		"--proxy-addr=127.0.0.1:0", "--resp-addr=127.0.0.1:0", "--api-addr", api, "--metrics-addr", metrics}, args...)...)
	p.Env = []string{asProgram, "CACHETIER_TOKEN="}
	p.Start()
	testenv.AwaitReady(t, metrics)
	return running{p, "http://" + api + "/v1/keys/k"}
}

func TestRunStartsRedisOnlyForARedisLevelAndEndsItAgain(t *testing.T) {
	for tierType, hasChild := range map[string]bool{"Memory": false, "Redis": true} {
		r := run(t, testenv.Tier("t", "type: "+tierType))
		testenv.Request("PUT", r.api, "v").Expect(t, 204, "")
		testenv.Request("GET", r.api, "").Expect(t, 200, "v")
		child := regexp.MustCompile(`redis-server" address=(\S+)`).FindStringSubmatch(r.Output())
		testenv.Equal(t, "a child", child != nil, hasChild)
		testenv.OK(t, r.Stop())
		if hasChild {
			_, err := net.Dial("tcp", child[1])
			testenv.Equal(t, "the child is gone", err != nil, true)
		}
	}
}

func TestProcessesWithOneFileAndRedisAreReplicas(t *testing.T) {
	server := testenv.StartRedis(t)
	manifests := testenv.Tier("base", "type: Redis, replicas: 0") +
		testenv.Tier("memory", "type: Memory, auth: {secretRef: {name: s}}") +
		testenv.Tier("stacked", "type: Composite, levels: [{memory: {}}, {tierRef: {name: base}}]",
			"auth: {secretRef: {name: s}}") +
		testenv.Secret("s", "token", testenv.Token+"\n")
	for _, tier := range []string{"memory", "default/stacked"} {
		a := run(t, manifests, "--tier", tier, "--redis", server.Addr)
		b := run(t, manifests, "--tier", tier, "--redis", server.Addr)
		testenv.Request("GET", a.api, "").Expect(t, 401, "")
		for _, value := range []string{"one", "two"} {
			testenv.Request("PUT", a.api, value, testenv.Bearer).Expect(t, 204, "")
			testenv.Request("GET", b.api, "", testenv.Bearer).Expect(t, 200, value)
		}
	}
}

func TestTracesReachACollectorAndHoldNoURL(t *testing.T) {
	const traceID = "0123456789abcdef0123456789abcdef"
	var mu sync.Mutex
	var exported, parentAtOrigin string
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		exported, parentAtOrigin = exported+string(body), parentAtOrigin+r.Header.Get("Traceparent")
	}))
	defer server.Close()
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", server.URL)
	proxy := testenv.FreeAddr(t)
	const stack = "type: Composite, levels: [{memory: {}}, {redis: {}}]"
	r := run(t, testenv.Tier("t", stack, "origin: {url: '"+server.URL+"'}"), "--proxy-addr", proxy)
	testenv.Request("GET", "http://"+proxy+"/private-path", "", "Traceparent: 00-"+traceID+"-0123456789abcdef-01").
		Expect(t, 200, "")
	testenv.OK(t, r.Stop())
	mu.Lock()
	defer mu.Unlock()
	testenv.Contains(t, exported,
		"proxy", "cachecore memory", "cachecore redis", "cachecore load", "origin", "fwd=uri-miss")
	testenv.Equal(t, "spans of the client's trace",
		strings.Count(exported, "\x01\x23\x45\x67\x89\xab\xcd\xef\x01\x23\x45\x67\x89\xab\xcd\xef"), 5)
	testenv.Contains(t, parentAtOrigin, traceID)
	testenv.Equal(t, "the path is in a span or the log", strings.Contains(exported+r.Output(), "private-path"), false)
}

func TestCommandsSayWhatIsWrong(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.OK(t, err)
	defer func() { _ = taken.Close() }()
	memory := testenv.Tier("t", "type: Memory")
	for _, c := range []struct{ stdin, args, want string }{
		{memory, "validate -f -", "CacheTier \"t\" is valid\n  memory 128Mi"},
		{
			testenv.Tier("t", "type: Composite, levels: [{tierRef: {name: t}}]"), "validate -f -",
			"error: standard input: CacheTier \"t\": tierRef forms a cycle: t -> t",
		},
		{"", "validate -f -", "error: no CacheTier"},
		{"", "validate -f absent.yaml", "error: absent.yaml: no such file"},
		{memory, "run -f - --api-addr :0", "error: :0 is not a loopback address, so CACHETIER_TOKEN must be set"},
		{memory, "run -f - --redis redis://r:6379", "error: --redis must be HOST:PORT"},
		{memory, "run -f - --tier x", "error: no CacheTier is named \"x\"; there are default/t"},
		{memory + testenv.Tier("u", "type: Memory"), "run -f -", "error: choose a tier with --tier"},
		{memory, "run -f - --proxy-addr " + taken.Addr().String(), "choose another with --proxy-addr"},
		{testenv.Tier("t", "type: Memory, auth: {secretRef: {name: s}}"), "run -f -", "error: standard input: Secret \"s\""},
	} {
		child := exec.Command(program(t), strings.Fields(c.args)...)
		child.Stdin, child.Env = strings.NewReader(c.stdin), append(os.Environ(), asProgram, "CACHETIER_TOKEN=")
		out, err := child.CombinedOutput()
		testenv.Contains(t, string(out), c.want)
		testenv.Equal(t, c.args+" succeeds", err == nil, strings.Contains(c.want, "is valid"))
	}
}
