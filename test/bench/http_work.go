package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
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
func startSite(t testenv.T) *origin {
	page, tags := []byte(strings.Repeat("x", 1024)), "store"
	for i := range 3000 {
		tags += fmt.Sprint(",cat_p_", i)
	}
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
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
	}))
	t.Cleanup(s.Close)
	return &origin{addr: s.Listener.Addr().String()}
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

func compareVisits(t testenv.T, r *results, start func(o *origin, redis string) []server, visits ...visit) {
	o := startSite(t)
	redis := pinned(func() *testenv.Redis { return testenv.StartRedis(t) })
	servers := pinned(func() []server { return start(o, redis.Addr) })
	for _, v := range visits {
		r.compare(comparison{v.title, serverUnits, false, v.target},
			servers[0].visited(t, v, redis.PID()), servers[1].visited(t, v))
	}
}

var reload = []string{analyticsCookies, "Cache-Control: max-age=0"}

var visitsWithMisses = []visit{
	{"Nine hits in ten", "/page", nil, 10, 1.2}, {"All misses, stored", "/page", nil, 1, 0.6},
}

func browserVisits(t testenv.T, r *results) {
	compareVisits(t, r, func(o *origin, redis string) []server { return []server{o.ours(t, redis), o.nginx(t, "")} },
		append([]visit{
			{"A browser's hit", "/page", nil, 0, 1.5},
			{"A reload, with a cookie", "/page", reload, 0, 1.5},
			{"A hit on a second variant", "/varies", nil, 0, 1.5},
			{"A response that cannot be cached", "/private", nil, 0, 0.6},
		}, visitsWithMisses...)...)
}

func siteVisits(t testenv.T, r *results) {
	compareVisits(t, r, func(o *origin, redis string) []server {
		return []server{o.oursWith(t, redis, siteSettings), o.nginx(t, "")}
	}, visit{"A reload, with hosts, cookies and query", "/page?size=9&colour=red&utm_source=mail", reload, 0, 1.5})
}

// loggedVisits has both write a line to a file for each request, with no buffer.
func loggedVisits(t testenv.T, r *results) {
	compareVisits(t, r, func(o *origin, redis string) []server {
		return []server{o.oursWith(t, redis, ", accessLog: true"), o.nginxWith(t, "access_log access.log;")}
	}, visit{"A browser's hit, with an access log", "/page", nil, 0, 1})
}

func secureVisits(t testenv.T, r *results) {
	c := testenv.NewCertificate(t, "bench")
	compareVisits(t, r, func(o *origin, redis string) []server {
		ours := testenv.StartReplica(t, testenv.Secret("tls", "tls.crt", c.Cert, "tls.key", c.Key)+
			testenv.Tier("t", composite, "tls: {secretRef: {name: tls}}, origin: {url: 'http://"+o.addr+"'}"), redis)
		addr := testenv.FreeAddr(t)
		theirs := o.nginxWith(t, fmt.Sprintf(
			"listen %s ssl; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s;",
			addr, testenv.WriteFile(t, "cert", c.Cert), testenv.WriteFile(t, "key", c.Key)))
		return []server{{us, "https://" + ours.Proxy, ours.PID()}, {theirs.name, "https://" + addr, theirs.pid}}
	}, visit{"A browser's hit over TLS", "/page", nil, 0, 1})
}
