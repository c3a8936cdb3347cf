package main

import (
	"flag"
	"net/http"

	"github.com/cachetier/cachetier/test/testenv"
)

var before = flag.String("before", "", "a checkout with bin/cachetier, which the section site-fields compares with")

// everyField leaves the page that is asked for to no rule, so that each is tried.
const everyField = `, purge: {allowFrom: [127.0.0.0/8]}, tags: {headers: [X-Magento-Tags], strip: true},
  key: {headers: [X-Api-Key], cookies: [currency]}, bypassCookies: ['wordpress_logged_in_*'], compress: true, rules: [
  {pathSuffixes: [.css, .js], cookies: {keep: []}, override: {ttl: 1h, dropSetCookie: true}},
  {pathPrefix: /wiki/, override: {staleIfError: 1h}}, {host: '*.example', pathPrefix: /v2/, timeout: 5s}]`

// siteFields compares hits with all the fields of a site to those without, on this build or on another.
func siteFields(t testenv.T, r *results) {
	o, other := startSite(t), testenv.Current(t)
	if *before != "" {
		other = testenv.Version{Name: "before", Dir: *before}
	}
	start := func(version testenv.Version, name, settings string) server {
		return pinned(func() server {
			manifest := testenv.Tier("t", composite, "origin: {url: 'http://"+o.addr+"'"+settings+"}")
			replica := version.StartReplica(t, manifest, testenv.StartRedis(t).Addr)
			return server{name, "http://" + replica.Proxy, replica.PID()}
		})
	}
	keyed := visit{path: "/page", headers: []string{analyticsCookies + "; currency=eur"}}
	for _, c := range []struct{ title, settings string }{
		{"A browser's hit, with the fields of a site", ""}, {"The same, with hosts, cookies and query on both", siteSettings},
	} {
		all, without := start(testenv.Current(t), us, c.settings+everyField), start(other, "without them", c.settings)
		r.compare(comparison{c.title, serverUnits, false, 0.95}, all.visited(t, keyed), without.visited(t, keyed))
	}

	s := start(testenv.Current(t), us, everyField)
	many, none := s.visited(t, visit{path: "/tagged"}), s.visited(t, visit{path: "/page"})
	none.name = "with no tags"
	// Until a purge is made, no hit looks at its tags.
	testenv.Request("PURGE", s.url, "", "xkey: another").Expect(t, http.StatusNoContent, "")
	r.compare(comparison{"A hit with 3,000 tags, after a purge", serverUnits, false, 0.95}, many, none)
}
