package check_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cmd/cachetier/internal/check"
	"github.com/cachetier/cachetier/internal/tier/manifest"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

var ctx = context.Background()

const password = "PASSWORD" // as in the manual

var login = testenv.Secret("s", "username", "cachetier", "password", password)

// run returns the lines and the error as one text.
func run(t *testing.T, manifests string) (output string, passed bool) {
	t.Helper()
	set, err := manifest.Read([]string{"-"}, strings.NewReader(manifests))
	testenv.OK(t, err)
	var out strings.Builder
	err = check.Run(ctx, set, &out)
	output = fmt.Sprintln(out.String(), err)
	testenv.Equal(t, "the password is in "+output, strings.Contains(output, password), false)
	return output, err == nil
}

func expect(t *testing.T, manifests string, passes bool, parts ...string) string {
	t.Helper()
	output, passed := run(t, manifests)
	testenv.Contains(t, output, parts...)
	testenv.Equal(t, "passed, with "+output, passed, passes)
	return output
}

func expectClean(t *testing.T, manifests string) {
	t.Helper()
	output := expect(t, manifests, true)
	testenv.Equal(t, "a doubt in "+output, regexp.MustCompile(`(?m)^  (warning|not tried)`).MatchString(output), false)
}

// leastACL returns the rules on a page of the manual.
func leastACL(t *testing.T, page string) []string {
	docs, err := os.ReadFile("../../../../docs/" + page)
	testenv.OK(t, err)
	return strings.Fields(regexp.MustCompile("ACL SETUSER cachetier [^`]*").FindString(string(docs)))[3:]
}

func grant(t *testing.T, admin *redis.Client, rules ...string) {
	t.Helper()
	testenv.OK(t, admin.ACLSetUser(ctx, "cachetier", append([]string{"reset"}, rules...)...).Err())
}

func tier(keyspace, external string) string {
	prefix := map[string]string{"Tier": "prefix: catalog, "}[keyspace]
	return testenv.Tier("t", "type: Composite, keyspace: "+keyspace,
		"levels: [{memory: {}}, {redis: {"+prefix+"external: {"+external+"}}}]") + login
}

func at(server *testenv.Redis, fields ...string) string {
	return strings.Join(append(fields, "addresses: ['"+server.Addr+"']"), ", ")
}

const (
	withLogin   = "credentialsSecretRef: {name: s}"
	viaSentinel = "mode: Sentinel, masterName: " + testenv.MasterName
)

// serves takes two pods through leases, writes, reads and invalidations.
func serves(t *testing.T, manifests string) {
	a, b := podtest.StartFrom(t, manifests), podtest.StartFrom(t, manifests)
	defer a.Stop()
	defer b.Stop()
	put, invalidations := "/v1/keys/k?ttl=1h", []string{`{"keys": ["k"]}`, `{"all": true}`}
	if !a.Plan.Native {
		put, invalidations = put+"&tag=t", append(invalidations, `{"tags": ["t"]}`)
	}
	lease := "Cache-Lease: " + a.Call("GET", "/v1/keys/k?lease=true", "").Expect(t, 404, "").Header.Get("Cache-Lease")
	a.Call("POST", "/v1/leases/k", "", lease).Expect(t, 204, "")
	a.Call("PUT", put, "v", lease).Expect(t, 204, "")
	for _, body := range invalidations {
		a.Call("PUT", put, "v").Expect(t, 204, "")
		b.Call("GET", "/v1/keys/k", "").Expect(t, 200, "v")
		a.Call("POST", "/v1/invalidate", body).Expect(t, 204, "")
		b.Call("GET", "/v1/keys/k", "").Expect(t, 404, "")
	}
}

func TestEachPartOfTheLeastACLIsNamedWhenItIsTakenAway(t *testing.T) {
	t.Parallel()
	single, cluster := testenv.StartRedis(t), testenv.StartCluster(t)
	rules := leastACL(t, "external-redis.md")
	var admins []*redis.Client
	for _, server := range append([]*testenv.Redis{single}, cluster.Servers...) {
		admins = append(admins, server.Client(t))
		grant(t, admins[len(admins)-1], rules...)
	}
	onSingle := tier("Tier", at(single, withLogin, "db: 3, serverMark: true"))
	onCluster := tier("Tier", at(cluster.Servers[0], withLogin, "mode: Cluster"))
	expectClean(t, onSingle)
	expectClean(t, onCluster)
	for i, rule := range rules {
		if !strings.ContainsAny(rule[:1], "+~&") {
			continue
		}
		t.Run(rule, func(t *testing.T) {
			manifests, affected := onSingle, admins[:1]
			if strings.HasPrefix(rule, "+cluster") || rule == "+asking" {
				manifests, affected = onCluster, admins[1:]
			}
			for _, admin := range affected {
				grant(t, admin, slices.Delete(slices.Clone(rules), i, i+1)...)
				defer grant(t, admin, rules...)
			}
			output, passed := run(t, manifests)
			testenv.Equal(t, "the rule is in "+output, regexp.MustCompile(
				"widen the user's ACL with "+regexp.QuoteMeta(rule)+"[,\n]").MatchString(output), true)
			if passed {
				serves(t, manifests)
			}
		})
	}

	grant(t, admins[3], append(rules, "-append")...)
	expect(t, onCluster, false, "+append")
}

func TestEachPartOfTheLeastNativeACLIsNamedWhenItIsTakenAway(t *testing.T) {
	t.Parallel()
	server, rules := testenv.StartRedis(t), leastACL(t, "native-keyspace.md")
	admin, manifests := server.Client(t), tier("Native", at(server, withLogin))
	grant(t, admin, rules...)
	expectClean(t, manifests)
	serves(t, manifests)
	withheld := strings.Fields("+ping +echo +select +wait +command +client|info +client|tracking +eval +subscribe +zadd")
	for _, rule := range slices.Concat(rules, withheld) {
		if rule[0] != '+' {
			continue
		}
		t.Run(rule, func(t *testing.T) {
			grant(t, admin, append(slices.Clone(rules), "-"+rule[1:])...)
			output, passed := run(t, manifests)
			testenv.Equal(t, "a doubt in "+output, regexp.MustCompile(`(?m)^  (warning|FAILED)`).MatchString(output), true)
			if rule[1] != '@' {
				testenv.Contains(t, output, rule)
			}
			if passed {
				serves(t, manifests)
			}
		})
	}
}

func TestARenamedCommandIsNamed(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		command, keyspace, fields, want string
		passes                          bool
	}{
		{"TIME", "Tier", "", "warning    TIME in Lua: it has renamed or removed TIME", true},
		{"INFO", "Tier", "", "ok         EVAL", true},
		{"HELLO", "Tier", "", "ok         a master", true},
		{"INFO", "Tier", "serverMark: true", "or remove external.serverMark", false},
		{"EVAL", "Tier", "", "FAILED     EVAL: it has renamed or removed EVAL", false},
		{"APPEND", "Tier", "", "has renamed or removed APPEND", false},
		{"CLIENT", "Native", "", "CLIENT TRACKING", false},
		{"COMMAND", "Native", "", "warning    COMMAND", true},
		{"ACL", "Native", "", "ok         PING", true},
	} {
		t.Run(c.command+" "+c.fields, func(t *testing.T) {
			server := testenv.StartRedis(t, "--rename-command", c.command, "")
			manifests := tier(c.keyspace, at(server)+", "+c.fields)
			expect(t, manifests, c.passes, c.want)
			if c.passes {
				serves(t, manifests)
			}
		})
	}
}

func TestAServerThatDoesNotFitIsNamedWithWhatToChange(t *testing.T) {
	t.Parallel()
	certificate := testenv.NewCertificate(t, "redis")
	sentinel, secure := testenv.StartSentinel(t), testenv.StartRedis(testenv.OverTLS(t, certificate))
	master, replica := sentinel.Servers[0], sentinel.Servers[1]
	node, full := testenv.StartRedis(t, "--cluster-enabled", "yes"), testenv.StartRedis(t, "--maxmemory", "1")
	guarded, down := testenv.StartRedis(t, "--requirepass", "another"), testenv.FreeAddr(t)
	for _, c := range []struct{ keyspace, external, want string }{
		{"Tier", at(node), "is a Cluster; set external.mode to Cluster"},
		{"Native", at(node), "is a Cluster; set external.mode to Cluster"},
		{"Tier", at(sentinel.Redis), "is a Sentinel; set external.mode to Sentinel"},
		{"Tier", at(master, "mode: Cluster"), "set external.mode to Standalone"},
		{"Tier", at(master, viaSentinel), "set external.mode to Standalone"},
		{"Tier", at(sentinel.Redis, "mode: Sentinel, masterName: other"), `knows no master named "other"`},
		{"Tier", at(guarded, viaSentinel), "sentinelPassword"},
		{"Tier", at(replica), "is a read-only replica"},
		{"Native", at(replica), "is a read-only replica"},
		{"Tier", at(full), "is full"},
		{"Tier", at(master, "db: 16"), "has no database 16"},
		{"Tier", at(guarded), "wants a password"},
		{"Native", at(guarded, withLogin), "refused the password"},
		{"Tier", at(secure, "tls: {}"), "caSecretRef"},
		{"Tier", at(secure), "its TLS setting"},
		{"Tier", "addresses: ['" + down + "']", "does not answer"},
		{"Tier", at(master, "credentialsSecretRef: {name: absent}"), `Secret "absent", named by credentialsSecretRef`},
	} {
		expect(t, tier(c.keyspace, c.external), false, c.want)
	}
	for _, keyspace := range []string{"Tier", "Native"} {
		expectClean(t, tier(keyspace, at(sentinel.Redis, viaSentinel)))
		expectClean(t, tier(keyspace, at(secure, "tls: {caSecretRef: {name: ca}}"))+
			testenv.Secret("ca", "ca.crt", certificate.Cert))
	}
	expect(t, tier("Tier", viaSentinel+", addresses: ['"+down+"', '"+sentinel.Addr+"']"), true, "spare address, "+down)
	expect(t, testenv.Tier("t", "type: Redis, auth: {secretRef: {name: elsewhere}}"), true, "is not checked")
}

func TestAChannelIsCheckedByItself(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	admin, rules := server.Client(t), leastACL(t, "external-redis.md")
	manifests := "{apiVersion: cachetier.dev/v1alpha1, kind: InvalidationChannel, metadata: {name: c}, " +
		"spec: {channel: prices, redis: {external: {" + at(server, withLogin) + "}}}}\n---\n" + login
	grant(t, admin, rules...)
	expect(t, manifests, false, `InvalidationChannel "c"`, "~prices#*")
	rules = append(rules, "~prices#*")
	grant(t, admin, rules...)
	expect(t, manifests, false, "&prices\n", "&prices#*")
	rules = append(rules, "&prices", "&prices#*", "-set")
	grant(t, admin, rules...)
	expectClean(t, manifests)
	grant(t, admin, append(rules, "-time")...)
	expect(t, manifests, false, "+time", "+set")
}

func TestACheckChangesNothingAndDisturbsNoTier(t *testing.T) {
	t.Parallel()
	for _, keyspace := range []string{"Tier", "Native"} {
		server := testenv.StartRedis(t)
		admin, manifests := server.Client(t), tier(keyspace, at(server, "db: 1"))
		state := func() string {
			return fmt.Sprint(admin.InfoMap(ctx, "persistence").Item("Persistence", "rdb_changes_since_last_save"),
				admin.Info(ctx, "keyspace").Val(), admin.ACLUsers(ctx).Val(), admin.PubSubChannels(ctx, "*").Val(),
				strings.Count(admin.ClientList(ctx).Val(), "\n"))
		}
		before := state()
		expectClean(t, manifests)
		testenv.Eventually(t, "the server to be as before: "+before, func() bool { return state() == before })

		r := podtest.StartFrom(t, manifests)
		r.Call("PUT", "/v1/keys/k", "v").Expect(t, 204, "")
		testenv.Eventually(t, "a copy in memory", func() bool {
			r.Call("GET", "/v1/keys/k", "").Expect(t, 200, "v")
			return r.Stats().Levels[0].Entries > 0
		})
		listener := admin.Subscribe(ctx, r.Plan.Channel.Name, "catalog#wake")
		defer func() { _ = listener.Close() }()
		for range 2 {
			_, err := listener.Receive(ctx)
			testenv.OK(t, err)
		}
		expectClean(t, manifests)
		testenv.OK(t, admin.Publish(ctx, "catalog#wake", "end").Err())
		first, err := listener.ReceiveMessage(ctx)
		testenv.OK(t, err)
		testenv.Equal(t, "the first message", first.Payload, "end")
		testenv.Equal(t, "memory has its copy", r.Stats().Levels[0].Entries > 0, true)
	}
}

func TestAnOriginGetsOneHEAD(t *testing.T) {
	t.Parallel()
	var status atomic.Int32
	requests := make(chan string, 16)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests <- r.Method + " " + r.Host + r.URL.Path
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(int(status.Load()))
	})
	certificate := testenv.NewCertificate(t, "origin")
	plain, secure := httptest.NewServer(handler), httptest.NewUnstartedServer(handler)
	defer plain.Close()
	secure.TLS = certificate.Serving(t)
	secure.StartTLS()
	defer secure.Close()
	with := func(url, fields string) string {
		return testenv.Tier("t", podtest.Alone, "origin: {url: '"+url+"', "+fields+"}") +
			testenv.Secret("ca", "ca.crt", certificate.Cert)
	}
	status.Store(302)
	expectClean(t, with(plain.URL+"/base", "hosts: [shop.example]"))
	testenv.Equal(t, "the request, and how many more", fmt.Sprint(<-requests, len(requests)), "HEAD shop.example/base/0")
	expectClean(t, with(secure.URL, "caSecretRef: {name: ca}"))
	expect(t, with(secure.URL, ""), false, "origin.caSecretRef")
	expect(t, with(secure.URL, "caSecretRef: {name: absent}"), false, `Secret "absent"`)
	expect(t, with(strings.Replace(plain.URL, "http", "https", 1), ""), false, "does not speak TLS")
	expect(t, with("http://"+testenv.FreeAddr(t), ""), false, "connection refused")
	down := "http://" + testenv.FreeAddr(t)
	expect(t, with(plain.URL, "rules: [{pathPrefix: /a/, url: '"+down+"'}]"), false, "origin "+down, "connection refused")
	status.Store(503)
	expect(t, with(plain.URL, ""), false, "answers 503")
}

func TestACheckOfServersThatHangEnds(t *testing.T) {
	t.Parallel()
	link := testenv.NewLink(t, testenv.StartRedis(t).Addr)
	link.Silence()
	tiers := []string{testenv.Tier("o", podtest.Alone, "origin: {url: 'http://"+link.Addr+"', timeout: 1s}")}
	for i, fields := range []string{"", viaSentinel, "mode: Cluster", "tls: {}"} {
		tiers = append(tiers, testenv.Tier(fmt.Sprint("t", i),
			"type: Redis, redis: {external: {addresses: ['"+link.Addr+"'], "+fields+"}}"))
	}
	output := expect(t, strings.Join(tiers, ""), false, "does not answer within 1s")
	testenv.Equal(t, "failures in "+output, strings.Count(output, "FAILED"), 5)
}
