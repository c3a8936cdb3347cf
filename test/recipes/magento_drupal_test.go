package recipes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/podtest"
)

func startApplicationsTier(t *testing.T, name string, o *origin) []podtest.Replica {
	tier := manual.Read(t, "docs/recipes/site.md").Block(t, "yaml", name+"-cache")
	return manual.StartTier(t, manual.Replace(t, tier, "http://"+name, o.URL, "10.244.0.0/16", "127.0.0.0/8"))
}

func TestTheMagentoTierTakesMagentosRequests(t *testing.T) {
	tags := []string{"store", "cat_c_3"}
	for i := range 3000 {
		tags = append(tags, fmt.Sprint("cat_p_", i))
	}
	o := startOrigin(t, func(w http.ResponseWriter, path string, count int) {
		w.Header().Set("Set-Cookie", fmt.Sprint("PHPSESSID=", count))
		if path == "/wishlist/" {
			w.Header().Set("Cache-Control", "max-age=0, must-revalidate, no-cache, no-store")
		} else {
			w.Header().Set("Cache-Control", "max-age=86400, public, s-maxage=86400")
			w.Header().Set("Pragma", "cache")
			w.Header().Set("X-Magento-Tags", strings.Join(tags, ","))
		}
		fmt.Fprint(w, "load ", count)
	})
	pods := startApplicationsTier(t, "magento", o)
	listing := func(cookie, want string) {
		t.Helper()
		for _, r := range pods {
			r.Get("/shoes.html", shopHost, "Cookie: "+cookie).Expect(t, 200, want).
				ExpectHeader(t, "Set-Cookie", "").ExpectHeader(t, "X-Magento-Tags", "")
		}
	}
	purge := func(pattern string) {
		t.Helper()
		pods[0].Send("PURGE", "/", "Host: magento-cache", "X-Magento-Tags-Pattern: "+pattern).Expect(t, 204, "")
	}
	listing("PHPSESSID=a", "load 1")
	listing("PHPSESSID=b; X-Magento-Vary=wholesale", "load 2")
	purge("((^|,)cat_p_3000(,|$))|((^|,)cat_c(,|$))")
	listing("PHPSESSID=c", "load 1")
	purge("((^|,)cat_p_2999(,|$))|((^|,)cat_c(,|$))")
	listing("X-Magento-Vary=wholesale", "load 3")
	purge(".*")
	listing("X-Magento-Vary=wholesale", "load 4")
	for i, r := range pods {
		r.Get("/wishlist/", shopHost).ExpectHeader(t, "Set-Cookie", fmt.Sprint("PHPSESSID=", i+1))
	}
}

func TestTheDrupalTierTakesDrupalsRequests(t *testing.T) {
	o := startOrigin(t, func(w http.ResponseWriter, _ string, count int) {
		w.Header().Set("Cache-Control", "max-age=86400, public")
		w.Header().Set("Expires", "Sun, 19 Nov 1978 05:00:00 GMT")
		w.Header().Set("Vary", "Cookie")
		w.Header().Set("Purge-Cache-Tags", "config:system.site node:1 node_list")
		fmt.Fprint(w, "load ", count)
	})
	pods := startApplicationsTier(t, "drupal", o)
	node := func(want string) {
		t.Helper()
		for i, r := range pods {
			r.Get("/node/1", "Host: news.example", fmt.Sprint("Cookie: _ga=", i)).Expect(t, 200, want)
		}
	}
	node("load 1")
	pods[0].Get("/node/1", "Host: news.example", "Cookie: SSESS0123=a").Expect(t, 200, "load 2")
	pods[0].Send("BAN", "/", "Cache-Tags: node:10|user:1").Expect(t, 204, "")
	node("load 1")
	pods[0].Send("BAN", "/", "Cache-Tags: user:1|config:system.site").Expect(t, 204, "")
	node("load 3")
	pods[0].Send("BAN", "/.*").Expect(t, 204, "")
	node("load 4")
}
