// Package django runs Debian's Django behind two replicas, with nginx before them as a TLS ingress.
// The tier and the settings are those of docs/recipes/site.md.
package django

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

const shop = "https://shop.example"

type site struct {
	t        *testing.T
	ingress  string
	tls      *tls.Config
	replicas []podtest.Replica
}

func startSite(t *testing.T, bypassCookies string) *site {
	recipe, django := manual.Read(t, "docs/recipes/site.md"), testenv.FreeAddr(t)
	script, err := filepath.Abs("testdata/shop.py")
	testenv.OK(t, err)
	settings := testenv.WriteFile(t, "settings.py", recipe.Block(t, "python", "ALLOWED_HOSTS"))
	testenv.NewProcess(t, "/usr/bin/python3", "-B", script, testenv.Port(django), settings).Start()
	tier := manual.Replace(t, recipe.Block(t, "yaml", "url: http://shop"),
		"shop:8000", django, "10.0.0.0/8", "127.0.0.0/8", recipesCookies, bypassCookies)
	certificate := testenv.NewCertificate(t, "shop")
	s := &site{t, testenv.FreeAddr(t), testenv.Trusting(certificate), manual.StartTier(t, tier)}
	testenv.StartNginx(t, s.ingress, fmt.Sprintf(`upstream tier { server %s; server %s; keepalive 4; }
  server {
    listen %s ssl; ssl_certificate %s; ssl_certificate_key %s;
    location / {
      proxy_pass http://tier; proxy_http_version 1.1; proxy_set_header Connection "";
      proxy_set_header Host $host; proxy_set_header X-Forwarded-Proto $scheme;
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
    }
  }`, s.replicas[0].Addrs.Proxy, s.replicas[1].Addrs.Proxy, s.ingress,
		testenv.WriteFile(t, "cert", certificate.Cert), testenv.WriteFile(t, "key", certificate.Key)))
	testenv.AwaitPort(t, django)
	return s
}

// browser keeps cookies, takes gzip, and reaches the ingress under any name.
type browser struct {
	*testing.T
	client *http.Client
}

func (s *site) newBrowser(visitor string) browser {
	jar, err := cookiejar.New(nil)
	testenv.OK(s.t, err)
	jar.SetCookies(&url.URL{Scheme: "https", Host: "shop.example"}, []*http.Cookie{
		{Name: "_ga", Value: visitor}, {Name: "_ga_ABC", Value: visitor},
	})
	transport := &http.Transport{TLSClientConfig: s.tls}
	transport.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, s.ingress)
	}
	s.t.Cleanup(transport.CloseIdleConnections)
	client := *testenv.HTTP
	client.Jar, client.Transport = jar, transport
	return browser{s.t, &client}
}

func (b browser) get(url string, headers ...string) testenv.Response {
	return testenv.RequestWith(b.client, http.MethodGet, url, "", headers...)
}

func (b browser) post(path string, form url.Values) testenv.Response {
	return testenv.RequestWith(b.client, http.MethodPost, shop+path, form.Encode(),
		"Content-Type: application/x-www-form-urlencoded", "Referer: "+shop+path)
}

func (b browser) logIn(name string) {
	b.Helper()
	b.get(shop+"/account/").Expect(b, 302, "").ExpectHeader(b, "Location", "/login/")
	page := b.get(shop+"/login/").Expect(b, 200, "csrfmiddlewaretoken").Body
	form := url.Values{"username": {name}, "password": {name + "'s password"}}
	b.post("/login/", form).Expect(b, 403, "CSRF")
	form.Set("csrfmiddlewaretoken", regexp.MustCompile(`token" value="(\w+)"`).FindStringSubmatch(page)[1])
	b.post("/login/", form).Expect(b, 302, "").ExpectHeader(b, "Location", "/account/")
}

const recipesCookies = "bypassCookies: [sessionid]"

func TestDjangoBehindAnIngress(t *testing.T) {
	visitDjango(t, startSite(t, recipesCookies), "fwd=bypass; detail=cookie")
}

func TestDjangosOwnHeadersKeepUsersApart(t *testing.T) {
	visitDjango(t, startSite(t, ""), "fwd-status=304")
}

// visitDjango takes the Cache-Status that a user who is logged in gets for a page that has a validator.
func visitDjango(t *testing.T, s *site, loggedInStatus string) {
	anonymousPagesHit := func(path string) {
		t.Helper()
		first := s.newBrowser("first").get(shop+path+"?utm_source=mail").Expect(t, 200, "<"+shop+path+"> for <Anonymous")
		for i := range 6 {
			visit := s.newBrowser(fmt.Sprint(i)).get(fmt.Sprint(shop, path, "?utm_source=ad", i))
			visit.Expect(t, 200, first.Body).ExpectHeader(t, "Cache-Status", "hit")
		}
	}
	anonymousPagesHit("/")
	anonymousPagesHit("/products/7/")

	users := map[string]browser{"ann": s.newBrowser("a"), "bob": s.newBrowser("b")}
	for name, b := range users {
		b.logIn(name)
	}
	users["AnonymousUser"] = s.newBrowser("c")
	for range 4 {
		for name, b := range users {
			for _, path := range []string{"/", "/products/7/", "/products/8/", "/news/", "/account/"} {
				if path != "/account/" || name != "AnonymousUser" {
					b.get(shop+path).Expect(t, 200, "for <"+name+">")
				}
			}
		}
	}
	users["ann"].get(shop+"/news/").ExpectHeader(t, "Cache-Status", loggedInStatus)
	anonymousPagesHit("/products/8/")
	s.newBrowser("d").get(shop+"/account/").Expect(t, 302, "")
	users["ann"].get(shop+"/logout/").Expect(t, 302, "")
	users["ann"].get(shop+"/account/").Expect(t, 302, "")
	users["bob"].get(shop+"/account/").Expect(t, 200, "<bob>")

	b := s.newBrowser("e")
	b.get("https://de.shop.example/products/7/").Expect(t, 200, "<https://de.shop.example/products/7/>")
	for _, status := range []string{"stored", "hit"} {
		head := testenv.RequestWith(b.client, http.MethodHead, shop+"/products/11/", "")
		head.Expect(t, 200, "").ExpectHeader(t, "Cache-Status", status)
		b.get(shop+"/admin/").Expect(t, 200, "").ExpectHeader(t, "Cache-Status", "fwd=bypass")
	}
	b.get("https://evil.example/").Expect(t, 421, "")
	b.get(shop+"/products/9/", "X-Forwarded-Host: evil.example").Expect(t, 200, "<"+shop+"/products/9/>")
	b.get(shop+"/products/7").Expect(t, 301, "").ExpectHeader(t, "Location", "/products/7/")
	// Django's redirect to HTTPS is stored too, and must not come back to those who use HTTPS.
	s.replicas[0].Get("/products/10/", "Host: shop.example").Expect(t, 301, "").ExpectHeader(t, "Location", shop)
	b.get(shop+"/products/10/").Expect(t, 200, "")

	s.replicas[0].Call(http.MethodPost, "/v1/invalidate", `{"prefixes": ["/products/"]}`).Expect(t, 204, "")
	b.get(shop+"/products/7/").ExpectHeader(t, "Cache-Status", "stored")
	b.get("https://de.shop.example/products/7/").ExpectHeader(t, "Cache-Status", "stored")
	b.get(shop+"/").ExpectHeader(t, "Cache-Status", "hit")
}

func TestNginxAsTheOrigin(t *testing.T) {
	text := strings.Repeat("0123456789", 100_000)
	addr, root := testenv.FreeAddr(t), filepath.Dir(testenv.WriteFile(t, "a.txt", text))
	testenv.StartNginx(t, addr, fmt.Sprintf(`server {
    listen %s; root %s; gzip on; gzip_types text/plain; gzip_vary on; expires 1h; client_max_body_size 1k;
  }`, addr, root))
	r := podtest.Start(t, podtest.Alone, "maxValueSize: 256Ki", "origin: {url: 'http://"+addr+"', sliceSize: 64Ki}")
	for _, status := range []string{"stored", "hit"} {
		compressed := r.Get("/a.txt", "Accept-Encoding: gzip, deflate, br")
		compressed.ExpectHeader(t, "Content-Encoding", "gzip").ExpectHeader(t, "Cache-Status", status)
		r.Get("/a.txt").Expect(t, 200, text).ExpectHeader(t, "Cache-Status", status)
	}
	r.Get("/a.txt", "Range: bytes=655358-655361").Expect(t, 206, "8901").ExpectHeader(t, "Cache-Status", "hit")
	testenv.Request(http.MethodPost, "http://"+r.Addrs.Proxy+"/a.txt", strings.Repeat(text, 20)).Expect(t, 413, "nginx")
}
