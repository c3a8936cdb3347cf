package suspect_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/internal/tier/suspect"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestAFieldWithNoValueIsNamedWithWhatComesOfIt(t *testing.T) {
	for spec, want := range map[string]string{
		`{"ttl": null}`: "spec.ttl has no value, so it counts as left out",
		`{"levels": [{"memory": {}}, {"redis": {"external": null}}]}`: "spec.levels[1].redis.external has no value, " +
			"so the operator runs a Redis of its own; indent the addresses below it",
		`{"podTemplate": null}`:                           "spec.podTemplate has no value, so it counts as left out",
		`{"podTemplate": {"spec": {"affinity": null}}}`:   "",
		`{"tls": {}, "ttl": "", "allowFrom": [], "n": 0}`: "",
	} {
		testenv.Equal(t, spec, strings.Join(suspect.EmptyFields([]byte(`{"spec": `+spec+`}`)), "\n"), want)
	}
}

// suspected returns the fields that get a warning.
func suspected(t *testing.T, origin string) string {
	var parsed *v1alpha1.Origin
	testenv.OK(t, json.Unmarshal([]byte(origin), &parsed))
	var fields []string
	for _, warning := range suspect.Names(parsed) {
		fields = append(fields, strings.TrimPrefix(strings.Fields(warning)[0], "spec.origin."))
	}
	return strings.Join(fields, " ")
}

func TestARegularExpressionIsFoundWhereverANameOrPathStands(t *testing.T) {
	testenv.Equal(t, "the fields", suspected(t, `{
		"cookies": {"ignore": ["_ga", "^_g"], "keep": ["a|b"]}, "query": {"ignore": ["utm_.*"], "keep": ["p[0-9]"]},
		"key": {"cookies": ["lang$"]}, "bypassCookies": ["wp\\d"],
		"rules": [{"pathPrefix": "/a/"}, {"pathPrefix": "/(a|b)/", "pathSuffixes": [".css", ".js$"],
			"cookies": {"ignore": ["x.+"], "keep": ["colou?r"]}}]}`),
		"cookies.ignore[1] cookies.keep[0] query.ignore[0] query.keep[0] key.cookies[0] bypassCookies[0] "+
			"rules[1].pathPrefix rules[1].pathSuffixes[1] rules[1].cookies.ignore[0] rules[1].cookies.keep[0]")
}

func TestRealNamesGetNoWarning(t *testing.T) {
	for _, origin := range []string{
		`null`, `{}`, `{"rules": [{"pathPrefix": "/wiki/C++_(language)"}]}`,
		`{"query": {"keep": ["$filter", "page[size]", "filter[in-stock]", ".AspNetCore.Session", "utm_*"]}}`,
	} {
		testenv.Equal(t, origin, suspected(t, origin), "")
	}
}
