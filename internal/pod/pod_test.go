package pod_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/report"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

var ctx = context.Background()

func health(r podtest.Replica, path string) testenv.Response {
	return testenv.Request(http.MethodGet, "http://"+r.Addrs.Metrics+path, "")
}

func reportOf(t *testing.T, r podtest.Replica) *report.Report {
	got, err := report.Ask(ctx, testenv.HTTP, r.Addrs.Metrics)
	testenv.OK(t, err)
	return got
}

func TestAPodWaitsForItsChannelOnlyOnce(t *testing.T) {
	server := testenv.StartRedis(t)
	server.Kill()
	r := podtest.Run(t, podtest.Config(t, testenv.Tier("t", podtest.Composite(server.Addr))))
	health(r, "/healthz").Expect(t, 200, "ok")
	health(r, "/readyz").Expect(t, 503, "channel")
	server.Start()
	testenv.AwaitReady(t, r.Addrs.Metrics)
	server.Kill()
	testenv.Eventually(t, "the outage to show", func() bool {
		return !reportOf(t, r).Subscribed && len(reportOf(t, r).Redis) == 1
	})
	health(r, "/readyz").Expect(t, 200, "ok")
	r.Call("GET", "/v1/keys/k", "").Expect(t, 404, "")
	r.Call("DELETE", "/v1/keys/k", "").Expect(t, 503, "unavailable")
}

func TestStoppingFinishesWhatIsUnderWay(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(entered)
		<-release
		fmt.Fprint(w, "finished")
	}))
	defer origin.Close()
	r := podtest.Start(t, podtest.Alone, "origin: {url: '"+origin.URL+"'}")
	wait := testenv.Concurrently(1, func(int) testenv.Response { return r.Get("/") })
	<-entered
	stopped := testenv.Concurrently(1, func(int) bool { r.Stop(); return true })
	testenv.Eventually(t, "the ports to close", func() bool { return health(r, "/healthz").Status == 0 })
	close(release)
	wait()[0].Expect(t, 200, "finished")
	stopped()
}

func TestAConnectionPastTheLimitIsRefusedInWords(t *testing.T) {
	config := podtest.Config(t, testenv.Tier("t", podtest.Alone))
	config.MaxConnections = 2
	r := podtest.Run(t, config)
	for addr, want := range map[string]string{
		r.Addrs.Proxy: "HTTP/1.1 503", r.Addrs.API: "HTTP/1.1 503", r.Addrs.RESP: "max number of clients",
	} {
		first, second := testenv.Dial(t, addr), testenv.Dial(t, addr)
		testenv.Contains(t, testenv.Raw(t, addr, "PING\r\n"), want)
		testenv.OK(t, first.Close())
		testenv.Eventually(t, "a free place", func() bool {
			return !strings.Contains(testenv.Raw(t, addr, "*x\r\n\r\n"), want)
		})
		testenv.OK(t, second.Close())
	}
}

func TestEveryDataPortSpeaksTLSAndFollowsRotations(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "page") }))
	defer origin.Close()
	first, second := testenv.NewCertificate(t, "first"), testenv.NewCertificate(t, "second")
	r := podtest.StartFrom(t, testenv.Tier("t", podtest.Alone, "ttl: 1h", "tls: {secretRef: {name: cert}}",
		"origin: {url: '"+origin.URL+"'}")+
		testenv.Secret("cert", "tls.crt", first.Cert, "tls.key", first.Key))
	works := func(certificate testenv.Certificate, token string, want bool) {
		t.Helper()
		transport := &http.Transport{TLSClientConfig: testenv.Trusting(certificate)}
		defer transport.CloseIdleConnections()
		for range 3 {
			testenv.RequestWith(&http.Client{Transport: transport}, "GET", "https://"+r.Addrs.Proxy, "").Expect(t, 200, "page")
		}
		testenv.RequestWith(&http.Client{Transport: transport}, "PUT", "https://"+r.Addrs.API+"/v1/keys/k", "v",
			"Authorization: Bearer "+token).Expect(t, map[bool]int{true: 204, false: 401}[want], "")
		client := redis.NewClient(&redis.Options{
			Addr: r.Addrs.RESP, Password: token, TLSConfig: testenv.Trusting(certificate),
		})
		defer func() { _ = client.Close() }()
		testenv.Equal(t, "RESP works with "+token, client.Get(ctx, "k").Val() == "v", want)
	}
	works(first, testenv.Token, true)
	for _, addr := range []string{r.Addrs.Proxy, r.Addrs.API, r.Addrs.RESP} {
		if answer := testenv.Raw(t, addr, "GET / HTTP/1.0\r\n\r\n"); strings.Contains(answer, "page") ||
			strings.Contains(answer, "-ERR") || strings.Contains(answer, "401") {
			t.Errorf("%s answered in plain text: %q", addr, answer)
		}
	}
	testenv.Equal(t, "a bad certificate is refused", r.SetCredentials(&credentials.Bundle{
		Token: "x", Cert: second.Cert, Key: first.Key,
	}) != nil, true)
	testenv.OK(t, r.SetCredentials(&credentials.Bundle{Token: "new", Cert: second.Cert, Key: second.Key,
		Previous: []credentials.Retired{
			{Token: testenv.Token, Until: time.Now().Add(time.Hour)}, {Token: "ended", Until: time.Now()},
		}}))
	works(second, "new", true)
	works(second, testenv.Token, true)
	works(second, "ended", false)
}

// leastACL is the rule in the docs, so that what they promise is what is tested.
func leastACL(t *testing.T) []any {
	docs, err := os.ReadFile("../../docs/external-redis.md")
	testenv.OK(t, err)
	var args []any
	for word := range strings.FieldsSeq(regexp.MustCompile("ACL SETUSER [^`]*").FindString(string(docs))) {
		args = append(args, word)
	}
	return args
}

// exercise uses every command that a tier sends.
func exercise(t *testing.T, manifests string) {
	a, b := podtest.StartFrom(t, manifests), podtest.StartFrom(t, manifests)
	lease := "Cache-Lease: " + a.Call("GET", "/v1/keys/k?lease=true", "").Expect(t, 404, "").Header.Get("Cache-Lease")
	wait := testenv.Concurrently(1, func(int) testenv.Response { return b.Call("GET", "/v1/keys/k?lease=true", "") })
	testenv.Eventually(t, "a wait", func() bool { return b.Cache.Stats().LeaseWaits > 1 })
	a.Call("POST", "/v1/leases/k", "", lease).Expect(t, 204, "")
	a.Call("PUT", "/v1/keys/k?tag=t", "1", lease).Expect(t, 204, "")
	wait()[0].Expect(t, 200, "1")
	testenv.Contains(t, testenv.Raw(t, b.Addrs.RESP, "AUTH "+testenv.Token+"\r\nINCR k\r\nGET k\r\nDBSIZE\r\nQUIT\r\n"),
		":2\r\n$1\r\n2\r\n:1\r\n")
	for _, body := range []string{`{"tags": ["t"]}`, `{"keys": ["k"]}`, `{"all": true}`} {
		a.Call("PUT", "/v1/keys/k?tag=t&ttl=1h", "v").Expect(t, 204, "")
		b.Call("GET", "/v1/keys/k", "").Expect(t, 200, "v")
		a.Call("POST", "/v1/invalidate", body).Expect(t, 204, "")
		b.Call("GET", "/v1/keys/k", "").Expect(t, 404, "")
	}
	testenv.Equal(t, "failures", len(reportOf(t, a).Redis), 0)
	a.Stop()
	b.Stop()
}

func TestExternalRedisOverTLSWithTheLeastACL(t *testing.T) {
	certificate := testenv.NewCertificate(t, "redis")
	for mode, start := range map[string]func(testenv.T) (entry *testenv.Redis, servers []*testenv.Redis){
		"Standalone, db: 3": func(t testenv.T) (*testenv.Redis, []*testenv.Redis) {
			server := testenv.StartRedis(t)
			return server, []*testenv.Redis{server}
		},
		"Sentinel, masterName: " + testenv.MasterName: func(t testenv.T) (*testenv.Redis, []*testenv.Redis) {
			sentinel := testenv.StartSentinel(t)
			return sentinel.Redis, sentinel.Servers[:]
		},
		"Cluster": func(t testenv.T) (*testenv.Redis, []*testenv.Redis) {
			cluster := testenv.StartCluster(t)
			return cluster.Servers[0], cluster.Servers
		},
	} {
		t.Run(mode, func(t *testing.T) {
			entry, servers := start(testenv.OverTLS(t, certificate))
			for _, server := range servers {
				testenv.OK(t, server.Client(t).Do(ctx, leastACL(t)...).Err())
			}
			exercise(t, testenv.Tier("t", "type: Composite", fmt.Sprintf(
				"levels: [{memory: {}}, {redis: {prefix: catalog, external: {mode: %s, addresses: ['%s'], credentialsSecretRef: "+
					"{name: s}, tls: {caSecretRef: {name: s}}}}}]", mode, entry.Addr))+
				testenv.Secret("s", "username", "cachetier\n", "password", "PASSWORD\r\n", "ca.crt", certificate.Cert))
			for _, server := range servers {
				for _, denial := range server.Client(t).ACLLog(ctx, 10).Val() {
					t.Errorf("denied: %s %s", denial.Reason, denial.Object)
				}
			}
		})
	}
}

func TestAReportSaysWhatIsWrongWithRedis(t *testing.T) {
	guarded := testenv.StartRedis(t, "--requirepass", "right", "--user", "narrow", "on", ">right", "+@all", "~*",
		"resetchannels")
	secure := testenv.StartRedis(testenv.OverTLS(t, testenv.NewCertificate(t, "unknown")))
	login := "'], credentialsSecretRef: {name: s}"
	for _, c := range []struct{ external, user, password, want string }{
		{guarded.Addr + login, "", "wrong", "refused the password"},
		{guarded.Addr + "']", "", "", "wants a password"},
		{guarded.Addr + login, "narrow", "right", "widen the user's ACL"},
		{secure.Addr + "'], tls: {}", "", "", "TLS handshake"},
		{testenv.FreeAddr(t) + "']", "", "", "does not answer"},
	} {
		r := podtest.Run(t, podtest.Config(t, testenv.Tier("t", "type: Composite",
			"levels: [{memory: {}}, {redis: {external: {addresses: ['"+c.external+"}}}]")+
			testenv.Secret("s", "username", c.user, "password", c.password)))
		testenv.Eventually(t, c.want, func() bool {
			return strings.Contains(fmt.Sprint(reportOf(t, r).ChannelFailure), c.want)
		})
		r.Stop()
	}
}

func TestIPv6(t *testing.T) {
	listener, err := net.Listen("tcp", "[::1]:0")
	testenv.OK(t, err)
	origin := &httptest.Server{
		Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, r.Host)
		})},
	}
	origin.Start()
	defer origin.Close()
	server := testenv.StartRedis(t, "--bind", "127.0.0.1", "::1")
	config := podtest.Config(t, testenv.Tier("t", podtest.Composite("[::1]:"+testenv.Port(server.Addr)), "ttl: 1h",
		"origin: {url: '"+origin.URL+"'}"))
	config.Addrs = pod.Addrs{Proxy: "[::1]:0", API: "[::1]:0", RESP: "[::1]:0", Metrics: "[::1]:0"}
	r := podtest.Run(t, config)
	r.Get("/").Expect(t, 200, "[::1]:")
	testenv.Equal(t, "subscribed", reportOf(t, r).Subscribed, true)
}

func TestMetricsCountWhatHappened(t *testing.T) {
	r := podtest.Start(t, podtest.Composite(testenv.StartRedis(t).Addr))
	r.Call("GET", "/v1/keys/secret-key", "")
	r.Call("PUT", "/v1/keys/secret-key", "v")
	r.Call("GET", "/v1/keys/secret-key", "")
	metrics := health(r, "/metrics").Expect(t, 200, "").Body
	testenv.Contains(t, metrics, `cachetier_reads_total{outcome="hit",port="api",tier="t"} 1`,
		`cachetier_reads_total{outcome="miss",port="api",tier="t"} 1`,
		`cachetier_level_entries{kind="memory",level="0",tier="t"} 1`,
		`cachetier_level_up{kind="redis",level="1",tier="t"} 1`, `cachetier_channel_connected{tier="t"} 1`)
	testenv.Equal(t, "a key in the metrics", strings.Contains(metrics, "secret-key"), false)
	testenv.Equal(t, "hit ratio", reportOf(t, r).HitRatio(), "50.0%")
}
