package proxy_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// confirming answers a conditional request with 304, and any other with a page that has expired
// and names the value of a request header.
func confirming(shown string, full, confirmation []string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-None-Match") != "" {
			answering(304, confirmation...)(w, r)
			return
		}
		expired("", full...)(w, r)
		fmt.Fprintf(w, " for <%s>", r.Header.Get(shown))
	}
}

func TestNo304WidensAPagesAudience(t *testing.T) {
	const public = "Cache-Control: public, max-age=3600"
	for name, c := range map[string]struct {
		header, owner, other string
		full, confirmation   []string
	}{
		"Vary narrowed": {
			"Cookie", "ann", "", []string{"Vary: Accept-Language, Cookie"}, []string{public, "Vary: Accept-Language"},
		},
		"Vary emptied":  {"Cookie", "ann", "", []string{"Vary: Cookie"}, []string{public, "Vary: "}},
		"Vary left out": {"Cookie", "ann", "bob", []string{"Vary: Cookie"}, []string{public}},
		"Vary replaced": {"X-User", "ann", "bob", []string{"Vary: X-User"}, []string{public, "Vary: Origin"}},
		"the encoding": {"Accept-Encoding", "gzip", "identity", []string{"Vary: Accept-Encoding"},
			[]string{fresh, "Vary: A"}},
		"public added":    {"Cookie", "", "bob", nil, []string{public}},
		"s-maxage added":  {"Authorization", "", "bob", nil, []string{"Cache-Control: s-maxage=3600"}},
		"must-revalidate": {"Authorization", "", "bob", nil, []string{fresh + ", must-revalidate"}},
		"CDN's public":    {"Cookie", "", "bob", nil, []string{"CDN-Cache-Control: public, max-age=3600"}},
		"private added":   {"X-User", "ann", "bob", nil, []string{"Cache-Control: private, max-age=3600"}},
		"Vary: * added":   {"X-User", "ann", "bob", nil, []string{fresh, "Vary: *"}},
	} {
		for _, variant := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", as a further variant: ", variant), func(t *testing.T) {
				r, _ := alone(t, confirming(c.header, c.full, c.confirmation))
				get := func(value string) {
					t.Helper()
					var headers []string
					if value != "" {
						headers = []string{c.header + ": " + value}
					}
					r.Get("/", headers...).Expect(t, 200, "<"+value+">")
				}
				if variant && len(c.full) > 0 {
					get("br")
				}
				for range 3 {
					get(c.owner)
				}
				get(c.other)
			})
		}
	}
}

func TestA304LeavesWhatDescribesTheStoredBytes(t *testing.T) {
	r, _ := alone(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-None-Match") != "" {
			answering(304, fresh, `ETag: "v1"`, "Content-Encoding: br", "Repr-Digest: new", "Vary: Origin")(w, r)
			return
		}
		answering(200, "Cache-Control: max-age=10", "Age: 10", `ETag: W/"v1"`, "Content-Encoding: gzip",
			"Repr-Digest: old", "Vary: Accept-Encoding")(w, r)
	})
	for range 3 {
		response := r.Get("/").Expect(t, 200, "response 1.").ExpectHeader(t, "Content-Encoding", "gzip")
		response.ExpectHeader(t, "ETag", `W/"v1"`).ExpectHeader(t, "Repr-Digest", "old")
		response.ExpectHeader(t, "Vary", "Accept-Encoding")
	}
	r.Get("/").ExpectHeader(t, "Vary", "Origin").ExpectHeader(t, "Cache-Status", "hit")
}

// storeAsReleased stores a page as release 0.1.0 did.
func storeAsReleased(t *testing.T, r podtest.Replica, target, body string, lifetime time.Duration, head ...string) {
	key := fmt.Sprintf("\xffp%.6x%s", sha256.Sum256([]byte(r.Plan.Origin.URL)), target)
	page := &item.Page{Status: 200, Head: []byte(strings.Join(head, "\r\n") + "\r\n"), Generation: "AAAAAAAAAAAAA"}
	_, err := r.Cache.GetSet(t.Context(), key, func(_ context.Context, l *cachecore.Load[item.Item]) (item.Item, error) {
		l.KeepExpired = time.Hour
		return item.Paged(page, []byte(body)), nil
	}, lifetime)
	testenv.OK(t, err)
}

func TestAPageThatAnEarlierReleaseMayHaveWidenedIsNotRenewedBy304(t *testing.T) {
	r := fleet(t, newOrigin(t, confirming("Cookie", []string{"Vary: Cookie"}, []string{fresh})))[0]
	storeAsReleased(t, r, "/fresh", "as it was", time.Hour, fresh)
	r.Get("/fresh").Expect(t, 200, "as it was")
	storeAsReleased(t, r, "/", "for <ann>", time.Nanosecond, fresh, `Etag: "v1"`)
	r.Get("/").Expect(t, 200, "for <>")
}
