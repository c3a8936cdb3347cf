package plugin

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestAnExplanationReadsAsSentences(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
	}))
	defer origin.Close()
	r := podtest.Start(t, podtest.Alone, "origin: {url: '"+origin.URL+"'}")
	tier, err := client.New(client.Options{URL: "http://" + r.Addrs.API, Token: testenv.Token})
	testenv.OK(t, err)
	explain := func(headers ...string) string {
		explanation, err := tier.Explain(t.Context(), "/a", headers...)
		testenv.OK(t, err)
		var text strings.Builder
		describe(&text, explanation)
		return text.String()
	}
	testenv.Contains(t, explain(), "/a is cached from its next request on, for ", "1h0m0s comes from Cache-Control")
	r.Get("/a")
	testenv.Contains(t, explain(), "/a is cached, and fresh for another ")
	testenv.Contains(t, explain("Cookie: _ga=1"), "/a is not cached.\n", `"_ga"`, "What to change: Add cookies")
	testenv.OK(t, tier.Invalidate(t.Context(), client.Invalidation{Prefixes: []string{"/"}}))
	testenv.Contains(t, explain(), "from its next request on")
}
