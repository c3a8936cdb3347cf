package plugin

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"unicode"

	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/internal/tier/manifest"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func tierOf(t *testing.T, spec ...string) *v1alpha1.CacheTier {
	t.Helper()
	set, err := manifest.Read([]string{"-"}, strings.NewReader(testenv.Tier("t", spec...)))
	testenv.OK(t, err)
	return set.Tiers[0]
}

// advised returns what the command prints for real pods, with each run of blanks as one.
func advised(t *testing.T, output string, tier *v1alpha1.CacheTier, pods ...podtest.Replica) (*advice, string) {
	t.Helper()
	var answers []client.Insights
	for _, pod := range pods {
		api, err := client.New(client.Options{URL: "http://" + pod.Addrs.API, Token: testenv.Token, HTTPClient: testenv.HTTP})
		testenv.OK(t, err)
		answer, err := api.Insights(t.Context())
		testenv.OK(t, err)
		answers = append(answers, answer)
	}
	a := &advice{Insights: join(answers)}
	a.Advice = suggest(tier, &a.Insights)
	var out strings.Builder
	testenv.OK(t, show(&plugin{output: output}, &out, a, a.print))
	t.Log(out.String())
	if i := strings.IndexFunc(out.String(), func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }); i >= 0 {
		t.Fatalf("a terminal is sent %+q", out.String()[i:])
	}
	return a, strings.Join(strings.Fields(out.String()), " ")
}

func curve(maxSize int64, ratios ...float64) client.Insights {
	insights := client.Insights{MaxSize: maxSize, Reads: 1000, Settled: true}
	for i, ratio := range ratios {
		insights.Sizes = append(insights.Sizes, client.Size{MaxSize: maxSize << i / 4, HitRatio: ratio})
	}
	return insights
}

func TestTheSizeThatIsAdvised(t *testing.T) {
	const miB = 1 << 20
	filling := curve(64*miB, .5, .5, .5, .5, .5, .5)
	filling.Settled = false
	bursty := curve(64*miB, .5, .5, .5, .5, .5, .5)
	bursty.Sizes[0].Rough = true
	for _, c := range []struct {
		name     string
		insights client.Insights
		want     int64
		text     string
	}{
		{"a small size that may only have been lucky", bursty, 32 * miB, "wasted"},
		{"a knee", curve(64*miB, .2, .4, .6, .9, .905, .91), 128 * miB, "would pay"},
		{"a cliff behind a plain", curve(64*miB, .1, .1, .1, .1, .1, .9), 512 * miB, "ask again"},
		{"a point that halves the misses", curve(64*miB, .9, .95, .98, .99, .991, .991), 128 * miB, "would pay"},
		{"a point among many misses", curve(64*miB, .3, .4, .5, .51, .52, .53), 0, "is right"},
		{"waste", curve(64*miB, .7, .9, .9, .9, .9, .9), 32 * miB, "wasted"},
		{"waste that may be a start", filling, 0, "too early"},
		{"the API's least", curve(32<<10, .9, .9, .9, .9, .9, .9), 16 << 10, "wasted"},
		{"the API's most", curve(1<<39, .1, .2, .3, .4, .5, .6), 1 << 40, "would pay"},
	} {
		s := suggestSize(tierOf(t, podtest.Alone), &c.insights)[0]
		testenv.Equal(t, c.name, s.MaxSize, c.want)
		testenv.Contains(t, s.Text, c.text)
	}
}

func TestPodsCountByTheirReadsAndOnlyAtTheNewestSize(t *testing.T) {
	busy, quiet := curve(4096, .8), client.Insights{MaxSize: 4096, Reads: 7, Note: "too little"}
	busy.Reads, busy.Sizes[0].Rough = 3000, true
	all := join([]client.Insights{quiet, curve(4096, .4), busy, curve(8192, 0)})
	testenv.Equal(t, "the curve", fmt.Sprint(all.Sizes, all.Reads, all.Note), fmt.Sprint("[{1024 0.7 true}] ", 4000))
	var drawn strings.Builder
	(&advice{Insights: all}).printCurve(&drawn)
	testenv.Contains(t, drawn.String(), "70.0% ?\n", "is rough")
	testenv.Equal(t, "the note", join([]client.Insights{quiet, curve(8192, 0)}).Note, "too little")
}

func TestEachRemedyIsAValidManifest(t *testing.T) {
	for _, remedy := range remedies {
		var change struct{ Spec v1alpha1.CacheTierSpec }
		testenv.OK(t, yaml.UnmarshalStrict([]byte(remedy.yaml), &change))
		text := strings.Replace(remedy.yaml, "  origin:\n", "  origin:\n    url: http://shop\n", 1)
		if change.Spec.Origin == nil {
			text += "  origin: {url: 'http://shop'}\n"
		}
		_, err := manifest.Read([]string{"-"}, strings.NewReader(
			"apiVersion: cachetier.dev/v1alpha1\nkind: CacheTier\nmetadata: {name: t}\n"+text+"  type: Memory\n"))
		testenv.OK(t, err)
	}
}

func TestAdviceForASiteNamesWhatSplitsPagesAndWhatKeepsThemOut(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		switch r.URL.Path {
		case "/cart":
			w.Header().Set("Set-Cookie", "a=b")
		case "/home":
			w.Header().Set("Vary", "Cookie")
		}
		fmt.Fprint(w, r.URL.Path, r.URL.Query().Get("id"))
	}))
	t.Cleanup(origin.Close)
	spec := []string{podtest.Alone, "origin: {url: '" + origin.URL + "', query: {ignore: [old]}}"}
	pod := podtest.Start(t, spec...)
	for i := range 60 {
		pod.Get(fmt.Sprintf("/item?id=%d&ref=%d&from=%[2]d", i%3, i))
		pod.Get(fmt.Sprintf("/item?id=%d", 100+i))
		pod.Get(fmt.Sprintf("/odd?%%1b[2J\"=%d", i))
		pod.Get("/home", fmt.Sprintf("Cookie: visitor=%d; PHPSESSID=%[1]d; theme=dark", i))
		pod.Get("/cart")
	}
	_, text := advised(t, "", tierOf(t, spec...), pod)
	testenv.Contains(t, text, "too little traffic", "The query parameter ref splits one page into many",
		`cookies: ignore: ["visitor"]`, "for this reason: Set-Cookie", "dropSetCookie: true", "/cart 60")
	if !strings.Contains(text, `ignore: ["old", "ref", "from"]`) {
		testenv.Contains(t, text, `ignore: ["old", "from", "ref"]`)
	}
}

func TestAKeepListLosesTheName(t *testing.T) {
	filter := &v1alpha1.NameFilter{Keep: []v1alpha1.NamePattern{"id", "ref", "x*"}}
	testenv.Equal(t, "a name", without(filter, []string{"ref"}), `keep: ["id", "x*"]`)
	testenv.Contains(t, without(filter, []string{"xy"}), "narrow the pattern that matches xy")
}

func TestAdviceForANativeTierSaysWhichFamiliesItHolds(t *testing.T) {
	pods, server := podtest.StartNative(t, 1, "keys: {never: ['lock:*']}")
	c := podtest.Login(t, pods[0])
	const hostile = "\x1b]0;title\x07\u009b\u202e\t\n\xff\": x"
	for i := range 400 {
		c.Do("GET", fmt.Sprint("catalog:", i%5, ":price"))
		c.Do("GET", hostile)
		c.Do("GET", fmt.Sprint("counter:", i%5))
		c.Do("INCR", fmt.Sprint("counter:", i%5))
	}
	tier := tierOf(t, podtest.Native(server.Addr), "keys: {never: ['lock:*']}")
	_, text := advised(t, "", tier, pods...)
	testenv.Contains(t, text, "Memory holds catalog:*:price, ", "Memory does not hold counter:*, because they change",
		`never: ["lock:*", "counter:*"]`, `"\x1b]0;title\a\u009b\u202e\t\n\\xff\": x" 400`, "counter: 0 400 400", "<- now")
	_, text = advised(t, "json", tier, pods...)
	testenv.Contains(t, text, `\u009b\u202e`, `"hitRatio"`, `"topic": "families"`)
}
