package recipes

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/testenv"
)

// proxies start the recipe's configurations before an origin, and return their addresses.
var proxies = map[string]func(t *testing.T, recipe manual.Page, origin string) string{
	"Varnish": func(t *testing.T, recipe manual.Page, origin string) string {
		addr := testenv.FreeAddr(t)
		vcl := manual.Replace(t, recipe.Block(t, "vcl", "backend"), `"shop"`, `"127.0.0.1"`, "8000", testenv.Port(origin))
		testenv.NewProcess(t, "/usr/sbin/varnishd", "-F", "-j", "none", "-T", "none", "-a", addr, "-s", "malloc,16m",
			"-f", testenv.WriteFile(t, "shop.vcl", vcl), "-n", filepath.Join(t.TempDir(), "work")).Start()
		testenv.AwaitPort(t, addr)
		return addr
	},
	"nginx": func(t *testing.T, recipe manual.Page, origin string) string {
		addr := testenv.FreeAddr(t)
		testenv.StartNginx(t, addr, manual.Replace(t, recipe.Block(t, "nginx", "server"), "8080", addr, "shop:8000", origin))
		return addr
	},
	"tier": func(t *testing.T, recipe manual.Page, origin string) string {
		tier := manual.Replace(t, recipe.Block(t, "yaml", "kind: CacheTier"), "shop:8000", origin)
		return manual.StartTier(t, tier)[0].Addrs.Proxy
	},
}

func TestVarnishNginxAndATierDifferOnlyAsTheRecipeSays(t *testing.T) {
	// Each page is visited once with no cookie, and then once with this one.
	pages := []struct {
		path, cookie string
		status       int
		loads        map[string]int
	}{
		{"/anonymous", "", 200, map[string]int{"Varnish": 1, "nginx": 1, "tier": 1}},
		{"/analytics", "_ga=1; _ga_ABC=2", 200, map[string]int{"Varnish": 1, "nginx": 1, "tier": 1}},
		{"/session", "_ga=1; sessionid=s", 200, map[string]int{"Varnish": 2, "nginx": 2, "tier": 2}},
		{"/public", "sessionid=s", 200, map[string]int{"Varnish": 2, "nginx": 2, "tier": 2}},
		{"/admin/", "", 200, map[string]int{"Varnish": 2, "nginx": 2, "tier": 2}},
		{"/unknown-cookie", "theme=dark", 200, map[string]int{"Varnish": 2, "nginx": 1, "tier": 2}},
		{"/missing", "", 404, map[string]int{"Varnish": 1, "nginx": 2, "tier": 2}},
		{"/moved", "", 302, map[string]int{"Varnish": 2, "nginx": 1, "tier": 2}},
	}
	statuses := map[string]int{}
	for _, page := range pages {
		statuses[page.path] = page.status
	}
	for name, start := range proxies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := startOrigin(t, func(w http.ResponseWriter, path string, _ int) {
				if path == "/public" {
					w.Header().Set("Cache-Control", "public, max-age=60")
				}
				w.WriteHeader(statuses[path])
				fmt.Fprint(w, path)
			})
			client := through(t, start(t, manual.Read(t, "docs/recipes/migrating.md"), o.addr))
			for _, page := range pages {
				url, headers := "http://shop.example"+page.path, []string{}
				testenv.RequestWith(client, http.MethodGet, url, "").Expect(t, page.status, page.path)
				if page.cookie != "" {
					headers = append(headers, "Cookie: "+page.cookie)
				}
				testenv.RequestWith(client, http.MethodGet, url, "", headers...).Expect(t, page.status, page.path)
				testenv.Equal(t, "loads of "+page.path, o.count(page.path), page.loads[name])
			}
		})
	}
}

// through returns a client that reaches addr under any name.
func through(t *testing.T, addr string) *http.Client {
	transport := &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, addr)
	}}
	t.Cleanup(transport.CloseIdleConnections)
	client := *testenv.HTTP
	client.Transport = transport
	return &client
}
