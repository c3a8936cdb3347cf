package plugin

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/internal/tier/report"
)

const (
	// leastMisses are worth a sentence.
	leastMisses = 20
	mostNamed   = 8
)

var (
	// Any visitor can make up a name, so only plain ones are put in YAML.
	plainName = regexp.MustCompile(`^[\w.\[\]$~-]{1,64}$`)
	// A page with a time or a nonce in it never has the same body twice, so these need no such proof.
	trackingName = regexp.MustCompile(`^(utm_\w+|(g|fb|ms|d|tt|y)cl(k?)id|mc_[ce]id|_ga(_\w+)?|_gid|_gcl_au|_fbp)$`)
	// To ignore one of these could give a user another's page, or let anybody past a check.
	credentialName = regexp.MustCompile(`(?i)sess|auth|token|log(in|ged)|[cx]srf|sid$|jwt|sig|key|secret|pass|user`)
)

// isIgnorable allows a cookie with no bodies to compare, since a page that it keeps from being stored has none.
func isIgnorable(s client.Splitter) bool {
	if s.Misses < leastMisses || !plainName.MatchString(s.Name) || credentialName.MatchString(s.Name) {
		return false
	}
	return trackingName.MatchString(s.Name) || 10*s.Changed <= s.Same && (s.Same >= leastMisses || s.Kind == "cookie")
}

func suggestIgnoring(tier *v1alpha1.CacheTier, all *client.Insights) (suggestions []suggestion) {
	origin := tier.Spec.Origin
	if origin == nil {
		return nil
	}
	for _, kind := range []struct {
		name, words, field string
		filter             *v1alpha1.NameFilter
	}{
		{"parameter", "query parameter", "query", &cmp.Or(origin.Query, &v1alpha1.QueryFilter{}).NameFilter},
		{"cookie", "cookie", "cookies", cmp.Or(origin.Cookies, &v1alpha1.NameFilter{})},
	} {
		var names, sentences []string
		for _, s := range all.Splitters {
			if s.Kind != kind.name || !isIgnorable(s) || len(names) == mostNamed {
				continue
			}
			sentence := fmt.Sprintf("The %s %s splits one page into many: %d misses came with a new value of it",
				kind.words, s.Name, s.Misses)
			if s.Same > 0 {
				sentence += fmt.Sprintf(", and %d of them got a body that was known", s.Same)
			}
			names, sentences = append(names, s.Name), append(sentences, sentence+".")
		}
		if len(names) == 0 {
			continue
		}
		sentences = append(sentences, "Ignore those that the origin does not need, since it will no longer get them.")
		if kind.name == "cookie" && origin.Key != nil && len(origin.Key.Cookies) > 0 {
			sentences = append(sentences, "Take them out of origin.key.cookies too.")
		}
		suggestions = append(suggestions, suggestion{
			Topic: kind.name, Text: strings.Join(sentences, " "),
			YAML: fmt.Sprintf("spec:\n  origin:\n    %s:\n      %s\n", kind.field, without(kind.filter, names)),
		})
	}
	return suggestions
}

// without returns the field of a filter that also removes the names.
func without(filter *v1alpha1.NameFilter, names []string) string {
	if filter.Keep == nil {
		ignored := slices.Clone(filter.Ignore)
		for _, name := range names {
			if !slices.Contains(ignored, v1alpha1.NamePattern(name)) {
				ignored = append(ignored, v1alpha1.NamePattern(name))
			}
		}
		return "ignore: " + yamlList(ignored)
	}
	kept := slices.DeleteFunc(slices.Clone(filter.Keep), func(p v1alpha1.NamePattern) bool {
		return slices.Contains(names, string(p))
	})
	if len(filter.Keep)-len(kept) < len(names) {
		return "keep: " + yamlList(kept) + "  # and narrow the pattern that matches " + strings.Join(names, ", ")
	}
	return "keep: " + yamlList(kept)
}

const (
	forPaths     = "spec:\n  origin:\n    rules:\n      - pathPrefix: /example/  # the paths in question\n        "
	ifPersonal   = "If they are personal, a rule spares them the lookup."
	bypassedYAML = forPaths + "bypass: true\n"
)

// remedies follow the advice of `status`, for the reasons that keep a page from being stored.
var remedies = map[report.MissReason]struct{ text, yaml string }{
	report.MissSetCookie: {
		"Or drop the cookie, on paths where no visitor needs it.", forPaths + "override: {dropSetCookie: true}\n",
	},
	report.MissPrivate:       {ifPersonal, bypassedYAML},
	report.MissNoStore:       {ifPersonal, bypassedYAML},
	report.MissAuthorization: {ifPersonal, bypassedYAML},
	report.MissTooManyTags:   {"Until then, a rule spares them the lookup.", bypassedYAML},
	report.MissNoLifetime:    {"", "spec:\n  ttl: 1m\n"},
	report.MissStatus:        {"", "spec:\n  herd:\n    negativeTTL: 30s\n"},
	report.MissTooLarge:      {"", "spec:\n  origin:\n    sliceSize: 1Mi\n"},
	report.MissCookie:        {"Or remove them all, on paths that need none.", forPaths + "cookies: {keep: []}\n"},
	report.MissVary: {
		"If one of them is Cookie, remove the cookies on paths that need none.", forPaths + "cookies: {keep: []}\n",
	},
}

func explainUnstored(tier *v1alpha1.CacheTier, all *client.Insights) (suggestions []suggestion) {
	const mostReasons = 3
	var reasons []report.MissReason
	var misses int64
	count := func(reason report.MissReason) int64 { return all.MissReasons[reason.String()] }
	for reason := range report.MissReasonCount {
		misses += count(reason)
		if _, known := remedies[reason]; known && count(reason) >= leastMisses && tier.Spec.Origin != nil {
			reasons = append(reasons, reason)
		}
	}
	largestFirst(reasons, count)
	for _, reason := range reasons[:min(len(reasons), mostReasons)] {
		if percent := 100 * count(reason) / misses; percent >= leastPercent {
			text := fmt.Sprintf("%d%% of the misses are for this reason: %s. %s %s",
				percent, wording[reason].name, wording[reason].advice, remedies[reason].text)
			suggestions = append(suggestions,
				suggestion{Topic: "unstored", Text: strings.TrimSpace(text), YAML: remedies[reason].yaml})
		}
	}
	return suggestions
}
