package main

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/test/testenv"
)

var browser = []string{
	"Host: shop.example",
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
	"Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8",
	"Accept-Encoding: gzip, deflate, br, zstd", "Accept-Language: en-GB,en;q=0.9", "Referer: https://shop.example/",
	`Sec-Ch-Ua: "Chromium";v="140", "Not=A?Brand";v="24"`, "Sec-Ch-Ua-Mobile: ?0", `Sec-Ch-Ua-Platform: "Linux"`,
	"Sec-Fetch-Dest: document", "Sec-Fetch-Mode: navigate", "Sec-Fetch-Site: same-origin", "Upgrade-Insecure-Requests: 1",
}

const (
	analyticsCookies = "Cookie: _ga=GA1.1.1234567890.1700000000; _ga_ABCDEFGHIJ=GS2.1.s1700000000.1.0.1700000000.0"
	siteSettings     = ", hosts: [shop.example], cookies: {ignore: ['_ga*']}, query: {ignore: ['utm_*'], sort: true}"
	// newPages is a script for wrk, which asks for a new page in one of so many requests.
	newPages = `local count, run = 0, %d
local hit
function init() hit = wrk.format() end
function request()
  count = count + 1
  if count %% %d > 0 then return hit end
  return wrk.format(nil, "/new/" .. run .. "/" .. count)
end`
)

// startSite serves pages of 1 KiB at once. The first part of a path says how they may be cached.
func startSite(t testenv.T) *origin { return serveSite(t, must(net.Listen("tcp", "127.0.0.1:0"))) }

func serveSite(t testenv.T, listener net.Listener) *origin {
	page, tags := []byte(strings.Repeat("x", 1024)), "store"
	for i := range 3000 {
		tags += fmt.Sprint(",cat_p_", i)
	}
	s := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "public, max-age=3600")
		if strings.HasPrefix(r.URL.Path, "/private") {
			w.Header().Set("Cache-Control", "private, no-store")
		} else if strings.HasPrefix(r.URL.Path, "/varies") {
			w.Header().Set("Vary", "Accept-Language")
		}
		if strings.HasPrefix(r.URL.Path, "/tagged") {
			w.Header().Set("X-Magento-Tags", tags)
		}
		w.Header().Set("Content-Type", "text/html")
		_, _ = w.Write(page)
	})}
	go func() { _ = s.Serve(listener) }()
	t.Cleanup(func() { _ = s.Close() })
	return &origin{addr: listener.Addr().String()}
}

// visit is what a browser asks for.
type visit struct {
	title, path string
	headers     []string
	// newEvery is how often a request is for a new page instead, or 0.
	newEvery int
	target   float64
}

var wrkRuns int

// visited counts the CPU of the server and of those that work for it.
func (s server) visited(t testenv.T, v visit, helpers ...int) contender {
	url := s.url + v.path
	// The first variant is another browser's.
	output("curl", "-fsk", "-H", browser[0], "-H", "Accept-Language: de", url)
	return loaded(s.name, s.pid, func() (requests, rate, p99 float64) {
		args := []string{"-c", "64", url}
		for _, header := range slices.Concat(browser, v.headers) {
			args = append(args, "-H", header)
		}
		if wrkRuns++; v.newEvery > 0 {
			args = append(args, "-s", testenv.WriteFile(t, "new.lua", fmt.Sprintf(newPages, wrkRuns, v.newEvery)))
		}
		return s.wrk(t, args...)
	}, helpers...)
}

func compareVisits(t testenv.T, r *results, o *origin, start func(redis string) []server, visits ...visit) {
	redis := pinned(func() *testenv.Redis { return testenv.StartRedis(t) })
	servers := pinned(func() []server { return start(redis.Addr) })
	for _, v := range visits {
		v.compare(t, r, servers[0], servers[1], redis.PID())
	}
}

func (v visit) compare(t testenv.T, r *results, ours, theirs server, redisPID int) {
	r.compare(comparison{v.title, serverUnits, false, v.target}, ours.visited(t, v, redisPID), theirs.visited(t, v))
}

// with names the setting in the title.
func with(setting string, visits ...visit) (named []visit) {
	for _, v := range visits {
		v.title += ", with " + setting
		named = append(named, v)
	}
	return named
}

var reload = []string{analyticsCookies, "Cache-Control: max-age=0"}

var (
	plainHit         = visit{"A browser's hit", "/page", nil, 0, 1.5}
	uncacheable      = visit{"A response that cannot be cached", "/private", nil, 0, 0.7}
	visitsWithMisses = []visit{{"Nine hits in ten", "/page", nil, 10, 1.2}, {"All misses, stored", "/page", nil, 1, 0.7}}
)

// compareWithSettings takes the tier's further settings of its origin, and nginx's of its server.
func compareWithSettings(t testenv.T, r *results, o *origin, ours, theirs string, visits ...visit) {
	compareVisits(t, r, o, func(redis string) []server {
		return []server{o.oursWith(t, redis, ours), o.nginxWith(t, theirs)}
	}, visits...)
}

func browserVisits(t testenv.T, r *results) {
	compareWithSettings(t, r, startSite(t), "", "", append([]visit{
		plainHit, {"A reload, with a cookie", "/page", reload, 0, 1.5}, {"A hit on a second variant", "/varies", nil, 0, 1.5},
		uncacheable,
	}, visitsWithMisses...)...)
}

func siteVisits(t testenv.T, r *results) {
	compareWithSettings(t, r, startSite(t), siteSettings, "",
		visit{"A reload, with hosts, cookies and query", "/page?size=9&colour=red&utm_source=mail", reload, 0, 1.5})
}

// loggedVisits has both write a line to a file for each request, with no buffer.
func loggedVisits(t testenv.T, r *results) {
	compareWithSettings(t, r, startSite(t), ", accessLog: true", "access_log access.log;",
		visit{"A browser's hit, with an access log", "/page", nil, 0, 1})
}

// tracedVisits compares with an nginx that traces nothing. The site stands in for the collector.
func tracedVisits(t testenv.T, r *results) {
	o := startSite(t)
	for _, share := range []string{"0.01", "1"} {
		testenv.Scoped(t, func(t testenv.T) {
			for name, value := range map[string]string{
				"OTEL_EXPORTER_OTLP_ENDPOINT": o.url(), "OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": share,
			} {
				testenv.OK(t, os.Setenv(name, value))
				defer func() { _ = os.Unsetenv(name) }()
			}
			compareWithSettings(t, r, o, "", "", visit{"A browser's hit, traced at a rate of " + share, "/page", nil, 0, 1})
		})
	}
}

func secureOriginVisits(t testenv.T, r *results) {
	c := testenv.NewCertificate(t, "origin")
	o := serveSite(t, must(tls.Listen("tcp", "127.0.0.1:0", c.Serving(t))))
	o.authority = c.Cert
	compareWithSettings(t, r, o, "", "proxy_ssl_protocols TLSv1.3;",
		with("an https origin", uncacheable, visitsWithMisses[0])...)
}

func secureVisits(t testenv.T, r *results) {
	c, o := testenv.NewCertificate(t, "bench"), startSite(t)
	var servers []server
	compareVisits(t, r, o, func(redis string) []server {
		ours := testenv.StartReplica(t, testenv.Secret("tls", "tls.crt", c.Cert, "tls.key", c.Key)+
			testenv.Tier("t", composite, "tls: {secretRef: {name: tls}}, origin: {url: 'http://"+o.addr+"'}"), redis)
		addr := testenv.FreeAddr(t)
		theirs := o.nginxWith(t, fmt.Sprintf(
			"listen %s ssl http2; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s;",
			addr, testenv.WriteFile(t, "cert", c.Cert), testenv.WriteFile(t, "key", c.Key)))
		servers = []server{{us, "https://" + ours.Proxy, ours.PID()}, {theirs.name, "https://" + addr, theirs.pid}}
		return servers
	}, visit{"A browser's hit over TLS", "/page", nil, 0, 1})
	r.compare(comparison{"A browser's hit over HTTP/2", serverUnits[:2], false, 1},
		servers[0].multiplexed(t), servers[1].multiplexed(t))
}

// multiplexed has the 64 requests on 8 connections.
func (s server) multiplexed(t testenv.T) contender {
	args := []string{"taskset", "-c", generatorCore, "h2load", "-c", "8", "-m", "8", "-D", fmt.Sprint(span.Seconds())}
	for _, header := range browser[1:] {
		args = append(args, "-H", header)
	}
	measured := loaded(s.name, s.pid, func() (requests, rate, p99 float64) {
		out := output(append(args, s.url+"/page")...)
		testenv.Contains(t, out, "Application protocol: h2", " 0 4xx, 0 5xx")
		return number(find(`(\d+) 2xx`, out)), number(find(`(\S+) req/s`, out)), 0
	})
	return contender{s.name, func() []float64 { return measured.run()[:2] }}
}
