package proxy_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

var (
	differentialSeed  = flag.Uint64("differential.seed", 1, "seeds the requests that go with and without a tier")
	differentialSteps = flag.Int("differential.steps", 400, "how many of them go through each tier")
)

// The rows of the manual's table of headers that the tier changes.
const (
	inBoth      = "Both ways"
	inRequests  = "Requests"
	inUntrusted = "Requests that are not from `trustedProxies`"
	inLoads     = "Loads"
	inResponses = "Responses"
)

// documentedChanges returns the patterns of header names in each row of that table.
func documentedChanges(t *testing.T) map[string][]string {
	manual, err := os.ReadFile("../../../docs/http-caching.md")
	testenv.OK(t, err)
	_, section, _ := strings.Cut(string(manual), "\n## What the tier changes\n")
	section, _, _ = strings.Cut(section, "\n## ")
	changes, name := map[string][]string{}, regexp.MustCompile("`([A-Z][-\\w*]*)`")
	for line := range strings.Lines(section) {
		if cells := strings.Split(line, " | "); len(cells) == 3 {
			row := strings.TrimPrefix(cells[0], "| ")
			for _, match := range name.FindAllStringSubmatch(cells[1], -1) {
				changes[row] = append(changes[row], http.CanonicalHeaderKey(match[1]))
			}
		}
	}
	return changes
}

// comparison is a message that was sent directly, and what the tier made of it.
type comparison struct {
	direct, proxied message
	// excused are patterns of the headers that may differ, and extended the names of those that may be added to.
	excused, extended []string
}

func (c comparison) differences() (found []string) {
	differ := func(what string, direct, proxied any) {
		if a, b := fmt.Sprintf("%q", direct), fmt.Sprintf("%q", proxied); a != b {
			found = append(found, fmt.Sprintf("%s is %.200s directly, and %.200s through the tier", what, a, b))
		}
	}
	differ("the first line", c.direct.start, c.proxied.start)
	differ("the body", c.direct.body, c.proxied.body)
	differ("the trailer", c.direct.trailer, c.proxied.trailer)
	want := c.direct.header.Clone()
	for name := range strings.SplitSeq(strings.Join(want["Connection"], ","), ",") {
		want.Del(strings.TrimSpace(name))
	}
	if lengths := want["Content-Length"]; len(lengths) > 1 {
		want["Content-Length"] = lengths[:1]
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(want)), maps.Keys(c.proxied.header))
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		matches := func(pattern string) bool { matched, _ := path.Match(pattern, name); return matched }
		extended := slices.Contains(c.extended, name) &&
			strings.HasPrefix(strings.Join(c.proxied.header[name], ", "), strings.Join(want[name], ", "))
		if !extended && !slices.ContainsFunc(c.excused, matches) {
			differ(name, want[name], c.proxied.header[name])
		}
	}
	differ("the number of 1xx responses", fmt.Sprint(len(c.direct.interim)), fmt.Sprint(len(c.proxied.interim)))
	for i := range min(len(c.direct.interim), len(c.proxied.interim)) {
		found = append(found, comparison{c.direct.interim[i], c.proxied.interim[i], c.excused, nil}.differences()...)
	}
	return found
}

// bothWays sends requests to an origin directly, and through a tier.
type bothWays struct {
	origin          *wireOrigin
	direct, proxied *wireClient
	changes         map[string][]string
	trusted         bool
	// outcomes counts the values of Cache-Status.
	outcomes map[string]int
}

func (b *bothWays) differences(t *testing.T, request string) []string {
	direct, directlySeen := b.direct.send(t, request), b.origin.requests()
	proxied, seen := b.proxied.send(t, request), b.origin.requests()
	if len(seen) != 1 {
		return []string{fmt.Sprintf("the origin got %d requests, and the client %.500s", len(seen), fmt.Sprint(proxied))}
	}
	atOrigin := comparison{directlySeen[0], seen[0], slices.Clone(b.changes[inBoth]), b.changes[inRequests]}
	atOrigin.excused = append(atOrigin.excused, "Host")
	atClient := comparison{direct, proxied, slices.Clone(b.changes[inBoth]), b.changes[inResponses]}
	if sent := atOrigin.direct.header; sent.Get("Pragma") == "no-cache" && sent["Cache-Control"] == nil {
		sent.Set("Cache-Control", "no-cache")
	}
	if !b.trusted {
		atOrigin.excused = append(atOrigin.excused, b.changes[inUntrusted]...)
	}
	statuses := append([]string{""}, proxied.header["Cache-Status"]...)
	outcome := strings.TrimPrefix(statuses[len(statuses)-1], "cachetier; fwd=")
	b.outcomes[outcome]++
	if outcome == "uri-miss" {
		atOrigin.excused = append(atOrigin.excused, b.changes[inLoads]...)
		if seen[0].start != directlySeen[0].start {
			atOrigin.direct.start = strings.Replace(atOrigin.direct.start, "HEAD ", "GET ", 1)
		}
		atClient.direct.interim = withoutContinue(direct.interim)
		atClient.proxied.interim = withoutContinue(proxied.interim)
	}
	if strings.Contains(request, " HTTP/1.0\r\n") { // which has neither
		atClient.direct.interim, atClient.direct.trailer = nil, nil
	}
	if direct.start == "304" {
		atClient.excused = append(atClient.excused, "Content-Type")
	}
	return append(atOrigin.differences(), atClient.differences()...)
}

func withoutContinue(interim []message) []message {
	return slices.DeleteFunc(interim, func(m message) bool { return m.start == "100" })
}

func TestWhatIsNotStoredIsTheSameWithAndWithoutATier(t *testing.T) {
	const rules = "rules: [{pathPrefix: /bypass/, bypass: true}]"
	changes := documentedChanges(t)
	for i, c := range []struct {
		name    string
		trusted bool
		fields  []string
	}{
		{"in the lane", false, []string{rules}},
		{"in the lane, behind a proxy", true, []string{rules, loopback}},
		{"with net/http", false, []string{rules, hosts, "trustedProxies: [10.0.0.0/8]"}},
		{"with net/http, behind a proxy", true, []string{rules, loopback}},
	} {
		t.Run(c.name, func(t *testing.T) {
			o := newWireOrigin(t)
			config := podtest.Config(t, testenv.Tier("t", podtest.Alone, "ttl: 1h", o.spec(c.fields...)))
			if strings.HasPrefix(c.name, "with net/http") {
				config.WithoutLane = true
			}
			r := podtest.Run(t, config)
			testenv.AwaitReady(t, r.Addrs.Metrics)
			b := &bothWays{
				origin: o, direct: &wireClient{addr: o.addr}, proxied: &wireClient{addr: r.Addrs.Proxy},
				changes: changes, trusted: c.trusted, outcomes: map[string]int{},
			}
			d, failures := dice{rand.New(rand.NewPCG(*differentialSeed, uint64(i)))}, 0
			for step := range *differentialSteps {
				request, whole := d.request(fmt.Sprint(d.pick("/", "/", "/bypass/"), step))
				response, closes := d.response()
				o.set(response, closes)
				// The first may be a load. By the second the tier knows that the URL is not stored.
				for round, request := range []string{whole, request} {
					if found := b.differences(t, request); len(found) > 0 {
						t.Errorf("seed %d, step %d, round %d:\n%s\nrequest  %.900q\nresponse %.900q", *differentialSeed,
							step, round, strings.Join(found, "\n"), shortened(request), shortened(response))
						failures++
					}
				}
				if failures >= 5 {
					return
				}
			}
			for _, outcome := range []string{"uri-miss", "bypass", "method", "request"} {
				testenv.Equal(t, fmt.Sprint(outcome, " is among ", b.outcomes), b.outcomes[outcome] > 0, true)
			}
		})
	}
}

func shortened(text string) string { return strings.ReplaceAll(text, strings.Repeat("x", 100), "") }
