package proxy_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// varying answers with the value of the request header that it varies by.
func varying(name string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		answering(200, append([]string{"Vary: " + name}, headers...)...)(w, r)
		fmt.Fprintf(w, " <%s>", r.Header.Get(name))
	}
}

func TestOneOffVisitorsKeepNoPopularVariantOut(t *testing.T) {
	r, _ := alone(t, varying("Cookie", fresh))
	for i := range 200 {
		r.Get("/", fmt.Sprint("Cookie: id=", i)).Expect(t, 200, fmt.Sprintf("<id=%d>", i))
	}
	r.Get("/")
	r.Get("/").Expect(t, 200, "<>").ExpectHeader(t, "Cache-Status", "hit")
	for i := range 100 { // more regulars than there are slots
		cookie := fmt.Sprint("user=", i)
		r.Get("/", "Cookie: "+cookie)
		r.Get("/", "Cookie: "+cookie)
		r.Get("/", "Cookie: "+cookie).Expect(t, 200, "<"+cookie+">").ExpectHeader(t, "Cache-Status", "hit")
	}
	send(r, "PURGE", "/", testenv.Bearer)
	for i := range 100 {
		testenv.Equal(t, "a hit after the purge", isHit(r.Get("/", fmt.Sprint("Cookie: user=", i))), false)
	}
}

// storeTwoVariants returns once the URL's first variant, old, has expired. The second, new, is fresh.
func storeTwoVariants(t *testing.T, r podtest.Replica, o *origin) {
	o.serve(varying("Lang", "Cache-Control: max-age=1"))
	r.Get("/", "Lang: old")
	o.serve(varying("Lang", fresh))
	r.Get("/", "Lang: new")
	testenv.Eventually(t, "the first to expire", func() bool {
		return r.Get("/", "Lang: old", "Cache-Control: only-if-cached").Status == 504
	})
}

func TestAFreshVariantIsServedInAnOutageThoughAnotherHasExpired(t *testing.T) {
	t.Parallel()
	for _, expiredFirst := range []bool{false, true} {
		o := newOrigin(t, nil)
		pods := fleet(t, o)
		storeTwoVariants(t, pods[2], o)
		o.serve(answering(503))
		for _, r := range pods {
			if expiredFirst {
				r.Get("/", "Lang: old").Expect(t, 503, "")
			}
			r.Get("/", "Lang: new").Expect(t, 200, "<new>").ExpectHeader(t, "Cache-Status", "hit")
		}
	}
}

func TestAFreshVariantDoesNotWaitForAnothersLoad(t *testing.T) {
	t.Parallel()
	r, o := alone(t, nil)
	storeTwoVariants(t, r, o)
	handler, release := held(answering(503))
	o.serve(handler)
	wait := testenv.Concurrently(1, func(int) testenv.Response { return r.Get("/", "Lang: old") })
	o.await(t, 3)
	r.Get("/", "Lang: new").Expect(t, 200, "<new>")
	close(release)
	wait()
}

func TestAVisitorWithCredentialsLeavesTheCopyKeptForAnOutage(t *testing.T) {
	for name, c := range map[string]struct {
		directives, credentials string
		answer                  http.HandlerFunc
	}{
		"a cookie":                 {"", "Cookie: a=b", answering(200, fresh)},
		"Authorization":            {"", "Authorization: Basic x", answering(401)},
		"a private answer":         {", public", "Cookie: a=b", answering(200, "Cache-Control: private")},
		"an answer of their own":   {", public", "Cookie: a=b", varying("Cookie", fresh)},
		"an error that is expired": {", public", "Cookie: a=b", answering(503, "Cache-Control: max-age=0")},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOrigin(t, expired(", stale-if-error=600"+c.directives))
			pods := fleet(t, o)
			pods[0].Get("/")
			o.serve(c.answer)
			pods[1].Get("/", c.credentials)
			o.saw(t, 2)
			pods[1].Get("/", c.credentials)
			o.serve(answering(503))
			for _, r := range pods {
				r.Get("/").Expect(t, 200, "response 1.").ExpectHeader(t, "Cache-Status", "stale")
			}
			invalidate(t, pods[2], `{"urls": ["/"]}`)
			pods[0].Get("/").Expect(t, 503, "")
		})
	}
}

func TestVariantsThatAlternateAreRevalidated(t *testing.T) {
	inEachTier(t, func(t *testing.T, start func(...string) (a, b podtest.Replica)) {
		o := newOrigin(t, confirming("Lang", []string{"Vary: Lang", "Surrogate-Key: k"}, []string{"Age: 10"}))
		r, other := start(o.spec())
		const languages = 20 // enough for some to have the same slot
		for round := range 3 {
			for i := range languages {
				response := r.Get("/", fmt.Sprint("Lang: l", i)).Expect(t, 200, fmt.Sprintf("response %d. for <l%d>", i+1, i))
				if round > 0 {
					response.ExpectHeader(t, "Cache-Status", "fwd-status=304")
				}
			}
		}
		o.saw(t, 3*languages)
		invalidate(t, other, `{"tags": ["k"]}`)
		for i := range languages {
			r.Get("/", fmt.Sprint("Lang: l", i)).ExpectHeader(t, "Cache-Status", "uri-miss")
		}
	})
}

func TestVariantsMergeOnceTheOriginStopsVarying(t *testing.T) {
	r, o := alone(t, varying("Lang", "Cache-Control: max-age=10", "Age: 10"))
	r.Get("/", "Lang: a")
	r.Get("/", "Lang: b")
	o.serve(answering(200, fresh))
	r.Get("/", "Lang: c")
	r.Get("/", "Lang: d")
	r.Get("/", "Lang: e").ExpectHeader(t, "Cache-Status", "hit")
}

func TestClientsShareAFewEncodings(t *testing.T) {
	r, o := alone(t, varying("Accept-Encoding", fresh))
	for want, sent := range map[string][]string{
		"gzip, br": {"gzip, deflate, br, zstd", "gzip, deflate, br", "deflate, gzip, br, zstd", "br;q=1.0, gzip;q=0.8"},
		"gzip":     {"gzip", "gzip,deflate", "GZIP, x-gzip, deflate", "gzip, br;q=0", "*"},
		"identity": {"", "identity", "deflate", "gzip;q=0", "gzip; q=0.0, *", "*;q=0, identity", "zstd", "gzip;q=x"},
	} {
		for _, value := range sent {
			r.Get("/", "Accept-Encoding: "+value).Expect(t, 200, "<"+want+">")
		}
	}
	r.Get("/").Expect(t, 200, "<identity>")
	o.saw(t, 3)
}

func TestAnEncodedBodyGoesOnlyToThoseWhoAcceptItThoughVaryIsMissing(t *testing.T) {
	r, _ := alone(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Accept-Encoding") == "gzip" {
			w.Header().Set("Content-Encoding", "gzip")
		}
		answering(200, fresh)(w, r)
	})
	r.Get("/", "Accept-Encoding: gzip").ExpectHeader(t, "Content-Encoding", "gzip")
	r.Get("/").ExpectHeader(t, "Content-Encoding", "")
}
