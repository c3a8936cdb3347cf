package chart

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheDashboardHasOneValueToALine(t *testing.T) {
	text := chartFile(t, "dashboard.json")
	var formatted bytes.Buffer
	testenv.OK(t, json.Indent(&formatted, text, "", "  "))
	if !bytes.Equal(text, formatted.Bytes()) {
		t.Fatal("format charts/cachetier/files/dashboard.json as `jq .` does")
	}
}

type dashboard struct {
	Templating struct {
		List []struct{ Name, Type, Query string }
	}
	Panels []panel
}

type panel struct {
	Title   string
	Targets []struct{ Expr, LegendFormat string }
}

// window is the dashboard's rate interval. It covers the whole test, so a rate times the window is a count.
const window = 30 * time.Minute

// choosing fills in the variables as Grafana does.
func choosing(namespace, tier string) *strings.Replacer {
	return strings.NewReplacer("$namespace", namespace, "$tier", tier, "$__rate_interval", "30m")
}

var legendLabel = regexp.MustCompile(`{{\w+}}`)

// lines returns what a panel draws, by legend.
func (p prometheus) lines(of panel, variables *strings.Replacer) map[string]float64 {
	lines := map[string]float64{}
	for _, target := range of.Targets {
		for _, s := range p.query(variables.Replace(target.Expr)) {
			legend := legendLabel.ReplaceAllStringFunc(target.LegendFormat, func(label string) string {
				return s.labels[strings.Trim(label, "{}")]
			})
			if _, taken := lines[legend]; taken {
				p.t.Fatalf("%s has two lines called %q", of.Title, legend)
			}
			lines[legend] = s.value
		}
	}
	return lines
}

// span is the values that a line may have.
type span struct{ least, most float64 }

// about allows for Prometheus's extrapolation, which shrinks with every scrape.
func about(value float64) span { return span{0.9 * value, 1.1 * value} }

func events(count uint64) span { return about(float64(count) / window.Seconds()) }

func (p prometheus) awaitLines(of panel, variables *strings.Replacer, want map[string]span) {
	p.t.Helper()
	var got map[string]float64
	shown := false
	defer func() {
		if !shown {
			p.t.Logf("got %v\nwant %v", got, want)
		}
	}()
	testenv.Eventually(p.t, of.Title, func() bool {
		got = p.lines(of, variables)
		return maps.EqualFunc(got, want, func(value float64, s span) bool { return value >= s.least && value <= s.most })
	})
	shown = true
}

// startShop runs two pods of the tier t. Their origin holds /slow back until release is called.
func startShop(t *testing.T, server *testenv.Redis) (a, b podtest.Replica, release func()) {
	gate := make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/slow":
			<-gate
		case "/cart":
			w.Header().Set("Set-Cookie", "a=b")
		case "/broken":
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(origin.Close)
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	spec := "type: Composite, levels: [{memory: {maxSize: 1Mi}}, {redis: " + podtest.External(server.Addr) + "}], " +
		"ttl: 1h, herd: {maxWaiters: 5}, origin: {url: '" + origin.URL + "', retries: 0, timeout: 1m}"
	return podtest.Start(t, spec), podtest.Start(t, spec), release
}

// visitShop makes every line of the dashboard move, and by amounts that differ.
func visitShop(t *testing.T, a, b podtest.Replica, release func()) {
	wait := testenv.Concurrently(10, func(i int) testenv.Response { return []podtest.Replica{a, b}[i%2].Get("/slow") })
	podtest.AwaitWaiters(t, 10, a, b)
	testenv.Eventually(t, "a wait for the lease", func() bool { return a.Stats().LeaseWaits+b.Stats().LeaseWaits > 0 })
	for range 3 {
		a.Get("/slow").Expect(t, http.StatusServiceUnavailable, "")
	}
	release()
	wait()
	for range 20 {
		b.Get("/slow").Expect(t, http.StatusOK, "")
	}
	for range 5 {
		a.Get("/cart")
	}
	for range 2 {
		b.Get("/broken")
	}
	for i := range 40 {
		a.Call("PUT", fmt.Sprint("/v1/keys/", i), strings.Repeat("v", 64<<10)).Expect(t, http.StatusNoContent, "")
	}
	b.Call("GET", "/v1/keys/0", "").Expect(t, http.StatusOK, "")
	testenv.Eventually(t, "memory to fit", func() bool { return a.Stats().Levels[0].Bytes <= 1<<20 })
}

func TestEachQueryOfTheDashboardShowsWhatATierDid(t *testing.T) {
	var board dashboard
	testenv.OK(t, json.Unmarshal(chartFile(t, "dashboard.json"), &board))
	server := testenv.StartRedis(t)
	a, b, release := startShop(t, server)
	// Two more tiers, which the variables must keep out: one of the same name, and one in the same namespace.
	namesake, namesakeB, releaseNamesake := startShop(t, testenv.StartRedis(t))
	neighbour := podtest.StartFrom(t, testenv.Tier("u", podtest.Composite(testenv.StartRedis(t).Addr)))
	native, _ := podtest.StartNative(t, 1, "keys: {never: [passed]}")
	p := startPrometheus(t, map[string][]podtest.Replica{
		"shop": {a, b, neighbour}, "blog": {namesake, namesakeB}, "queue": native,
	})
	client := podtest.Login(t, native[0])
	for _, key := range []string{"held", "passed"} {
		for range 3000 {
			client.Do("GET", key)
		}
	}
	visitShop(t, a, b, release)
	visitShop(t, namesake, namesakeB, releaseNamesake)
	neighbour.Call("PUT", "/v1/keys/k", "v")
	for range 50 {
		namesake.Get("/slow")
		neighbour.Call("GET", "/v1/keys/k", "")
	}

	sa, sb := a.Stats(), b.Stats()
	sent, waited := sa.Channel.Sent+sb.Channel.Sent, sa.Channel.Waited+sb.Channel.Waited
	want := map[string]map[string]span{
		"Hit ratio": {"shop/t": about(21.0 / 41)},
		"Reads by outcome": {
			"hit": events(21), "stale": events(0), "miss": events(7), "collapsed": events(9), "bypass": events(4),
		},
		"Loads, and loads saved": {"loads": events(4), "saved": events(9), "failed": events(2)},
		"Hits by level": {
			"shop/t 0 memory": events(sa.Levels[0].Hits + sb.Levels[0].Hits),
			"shop/t 1 redis":  events(sa.Levels[1].Hits + sb.Levels[1].Hits),
		},
		"Memory in use":            {"shop/t 0": {0.75, 1}},
		"Evictions":                {"shop/t": events(sa.Levels[0].Evictions)},
		"Lease waits and refusals": {"lease waits": events(sa.LeaseWaits + sb.LeaseWaits), "refusals": events(3)},
		"Latency, p99, without plain memory hits": {"proxy": {0.0001, 30}, "api": {0.0001, 30}},
		"Invalidation delay, mean":                {"shop/t": about(waited.Seconds() / float64(sent))},
		"Channel and Redis health":                {"shop/t channel": {1, 1}, "shop/t Redis": {1, 1}},
		"Misses by reason": {
			"absent": events(1), "collapsed": events(9), "setCookie": events(5), "error": events(5),
		},
	}
	const redisLoad = "Commands sent to Redis for each one received (Native)"
	testenv.Equal(t, "panels", len(board.Panels), len(want)+2)
	for _, panel := range board.Panels {
		if panel.Title == redisLoad { // half of the reads pass, and the pod sends some commands of its own
			p.awaitLines(panel, choosing("queue", "t"), map[string]span{"queue/t": {0.5, 0.95}})
			continue
		}
		if strings.HasSuffix(panel.Title, "predicted") { // half of the reads are of one key that any size holds
			curve := map[string]span{}
			for _, times := range []string{"0.25", "0.5", "1", "2", "4", "8"} {
				curve["queue/t x"+times] = about(0.5)
			}
			p.awaitLines(panel, choosing("(queue|shop)", "t"), curve) // the shop has too little traffic
			continue
		}
		testenv.Equal(t, panel.Title+" has a line for each query", len(want[panel.Title]) >= len(panel.Targets), true)
		p.awaitLines(panel, choosing("shop", "t"), want[panel.Title])
		all := slices.Collect(maps.Keys(p.lines(panel, choosing("(blog|shop)", "(t|u)"))))
		if strings.Contains(panel.Targets[0].LegendFormat, "{{tier}}") {
			testenv.Contains(t, fmt.Sprint(all), "blog/t", "shop/t", "shop/u")
		}
	}

	choices := map[string]string{}
	for _, variable := range board.Templating.List {
		if variable.Type == "query" {
			parts := regexp.MustCompile(`^label_values\((.+), (\w+)\)$`).FindStringSubmatch(variable.Query)
			testenv.Equal(t, variable.Query+" is a call of label_values", parts != nil, true)
			choices[variable.Name] = fmt.Sprint(p.labelValues(choosing("blog", "").Replace(parts[1]), parts[2]))
		}
	}
	testenv.Equal(t, "the choices in blog", fmt.Sprint(choices), "map[namespace:[blog queue shop] tier:[t]]")

	server.Kill()
	health := slices.IndexFunc(board.Panels, func(p panel) bool { return p.Title == "Channel and Redis health" })
	p.awaitLines(board.Panels[health], choosing("shop", "t"), map[string]span{"shop/t channel": {}, "shop/t Redis": {}})
}
