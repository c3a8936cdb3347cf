package h1

import (
	"bufio"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/test/pagetest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheCommonestHitAllocatesNothing(t *testing.T) {
	store := pagetest.Store(t, nil)
	stored := item.Paged(&item.Page{Status: http.StatusOK, Flags: item.Tagged}, []byte("a"))
	testenv.OK(t, store.Cache.Set(t.Context(), store.Resource(page.Site{}, "/a").Key, stored, time.Hour))
	c := &laneConn{Lane: &Lane{store: store}}
	input := []byte("GET /a HTTP/1.1\r\nHost: x\r\nAccept: */*\r\n\r\n")
	allocations := testing.AllocsPerRun(1000, func() {
		c.request.scan(input)
		hit, found := c.find(&c.request, &c.peeked)
		if !found {
			t.Fatal("it is no hit")
		}
		c.out, _ = store.AppendHead(c.out[:0], &hit.Found, hit.policy)
	})
	testenv.Equal(t, "allocations", allocations, 0)
}

// BenchmarkABrowsersHit is all of a hit but for its system calls.
func BenchmarkABrowsersHit(b *testing.B) {
	const head = "GET /products/7 HTTP/1.1\r\nHost: shop.example\r\n" +
		"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0\r\n" +
		"Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8\r\n" +
		"Accept-Encoding: gzip, deflate, br, zstd\r\nAccept-Language: en-GB,en;q=0.9\r\nSec-Fetch-Dest: document\r\n" +
		"Sec-Fetch-Mode: navigate\r\nSec-Fetch-Site: same-origin\r\nReferer: https://shop.example/\r\n" +
		"Cookie: _ga=GA1.1.1234567890.1700000000; currency=eur\r\n\r\n"
	for name, change := range map[string]func(*plan.Origin){
		"plain": func(*plan.Origin) {},
		"site": func(o *plan.Origin) {
			o.KeyHeaders, o.KeyCookies, o.BypassCookies = []string{"X-Api-Key"}, []string{"currency"}, []string{"user_*"}
			o.TagHeaders, o.StripTags, o.Compress = []string{"Xkey"}, true, true
			o.Rules = []plan.Rule{{PathSuffixes: []string{".css", ".js"}}, {PathPrefix: "/wiki/"}, {Host: "api.example"}}
		},
	} {
		b.Run(name, func(b *testing.B) {
			store := pagetest.Store(b, func(p *plan.Plan) { change(p.Origin) })
			c, input := &laneConn{Lane: &Lane{store: store}}, []byte(head)
			c.request.scan(input)
			r := page.Request{Resource: store.Resource(page.Site{}, "/products/7")}
			copied, _ := c.request.forHandler("")
			r.SetHeader(copied.Header)
			header, now := pagetest.Header("Cache-Control: public, max-age=3600", "Content-Type: text/html"), time.Now()
			d := r.Draft(rfc9111.Response{Status: http.StatusOK, Header: header, Sent: now, Received: now}, nil, false)
			testenv.OK(b, store.Cache.Set(b.Context(), r.Key, d.Entry(&page.Load{}, make([]byte, 512)), time.Hour))
			for b.Loop() {
				c.request.scan(input)
				hit, found := c.find(&c.request, &c.peeked)
				if !found {
					b.Fatal("it is no hit")
				}
				c.out, _ = store.AppendHead(c.out[:0], &hit.Found, hit.policy)
			}
		})
	}
	b.Run("only parsed, by net/http", func(b *testing.B) {
		for in := bufio.NewReader(nil); b.Loop(); {
			in.Reset(strings.NewReader(head))
			_, err := http.ReadRequest(in)
			testenv.OK(b, err)
		}
	})
}
