package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestFreshness(t *testing.T) {
	date := func(from time.Duration) string { return time.Now().Add(from).UTC().Format(http.TimeFormat) }
	for _, c := range []struct {
		name, spec string
		status     int
		headers    []string
		ttl        int // in minutes, or 0 for not reused
	}{
		{"max-age", "", 200, []string{fresh}, 60},
		{"s-maxage first", "", 200, []string{"Cache-Control: max-age=0, s-maxage=120"}, 2},
		{"less Age", "", 200, []string{fresh, "Age: 1800"}, 30},
		{"too old", "", 200, []string{fresh, "Age: 3600"}, 0},
		{"Expires", "", 200, []string{"Expires: " + date(time.Hour)}, 60},
		{"invalid Expires", "ttl: 5m", 200, []string{"Expires: 0"}, 0},
		{"CDN-Cache-Control first", "", 200, []string{"Cache-Control: no-store", "CDN-Cache-Control: max-age=600"}, 10},
		{"CDN-Cache-Control forbids", "", 200, []string{fresh, "CDN-Cache-Control: no-store"}, 0},
		{"malformed CDN-Cache-Control", "", 200, []string{fresh, "CDN-Cache-Control: max-age =1"}, 60},
		{"nothing stated", "", 200, nil, 0},
		{"heuristic", "", 200, []string{"Last-Modified: " + date(-595*time.Minute)}, 60},
		{"spec.ttl", "ttl: 5m", 200, []string{"Last-Modified: " + date(-10*time.Hour)}, 5},
		{"spec.ttl yields to the origin", "ttl: 5m", 200, []string{fresh}, 60},
		{"spec.ttl yields to no-cache", "ttl: 5m", 200, []string{"Cache-Control: no-cache"}, 0},
		{"spec.ttl is not for errors", "ttl: 5m", 500, nil, 0},
		{"spec.ttl is not for 404", "ttl: 5m", 404, nil, 0},
		{"spec.ttl is not for 302", "ttl: 5m", 302, nil, 0},
		{"negativeTTL", "herd: {negativeTTL: 2m}", 404, nil, 2},
		{"an error with a lifetime", "", 503, []string{fresh}, 60},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, o := alone(t, answering(c.status, c.headers...), strings.FieldsFunc(c.spec, func(rune) bool { return false })...)
			r.Get("/").Expect(t, c.status, "response 1.")
			second := r.Get("/")
			if c.ttl == 0 {
				o.saw(t, 2)
				return
			}
			var seconds int
			_, err := fmt.Sscanf(second.Expect(t, c.status, "response 1.").Header.Get("Cache-Status"),
				"cachetier; hit; ttl=%d; detail=memory", &seconds)
			testenv.OK(t, err)
			testenv.Equal(t, "minutes left", (seconds+59)/60, c.ttl)
		})
	}
}

func TestAHerdOverAFleetLoadsOnceAndCacheStatusSaysHow(t *testing.T) {
	handler, release := held(answering(200, fresh, "Cache-Status: upstream; hit"))
	o := newOrigin(t, handler)
	replicas := fleet(t, o)
	wait := herd(t, 60, replicas[:2], anonymous)
	testenv.Eventually(t, "a wait for the lease", func() bool {
		return replicas[0].Cache.Stats().LeaseWaits+replicas[1].Cache.Stats().LeaseWaits == 1
	})
	close(release)
	statuses := map[string]int{}
	for _, response := range wait() {
		statuses[strings.Join(response.Expect(t, 200, "response 1.").Header.Values("Cache-Status"), ", ")]++
	}
	o.saw(t, 1)
	testenv.Equal(t, "loaded", statuses["upstream; hit, cachetier; fwd=uri-miss; stored"], 1)
	testenv.Equal(t, "most collapsed", statuses["upstream; hit, cachetier; fwd=uri-miss; collapsed"] > 50, true)
	replicas[2].Get("/").ExpectHeader(t, "Cache-Status", "detail=redis")
	replicas[2].Get("/").ExpectHeader(t, "Cache-Status", "detail=memory")
}

func byLanguage(w http.ResponseWriter, r *http.Request) {
	answering(200, fresh, "Vary: accept-language", "Surrogate-Key: a b", "Cache-Tag: c,d")(w, r)
	fmt.Fprintf(w, " <%s>", r.Header.Get("Accept-Language"))
}

func TestEveryKindOfInvalidationRemovesAllVariantsEverywhere(t *testing.T) {
	o := newOrigin(t, byLanguage)
	replicas := fleet(t, o)
	invalidate := func(body string) func() testenv.Response {
		return func() testenv.Response { return replicas[0].Call(http.MethodPost, "/v1/invalidate", body) }
	}
	sends := func(method, target string, headers ...string) func() testenv.Response {
		return func() testenv.Response { return send(replicas[0], method, target, headers...) }
	}
	loads := func() int64 {
		before := o.requests.Load()
		for _, r := range replicas {
			for _, language := range []string{"en", "de", "fr"} {
				r.Get("/page?x=1", "Accept-Language: "+language).Expect(t, 200, "<"+language+">")
			}
		}
		return o.requests.Load() - before
	}
	testenv.Equal(t, "loads", loads(), 3)
	for name, c := range map[string]struct {
		act    func() testenv.Response
		origin http.HandlerFunc
		status int
		loads  int64
	}{
		"PURGE":            {sends("PURGE", "/page?x=1", testenv.Bearer), nil, 204, 3},
		"PURGE, no token":  {sends("PURGE", "/page?x=1"), nil, 401, 0},
		"PURGE, other URL": {sends("PURGE", "/page", testenv.Bearer), nil, 204, 0},
		"PUT":              {sends("PUT", "/page?x=1"), answering(200), 200, 3},
		"a failed PUT":     {sends("PUT", "/page?x=1"), answering(403), 403, 0},
		"Location":         {sends("POST", "/form"), answering(303, "Location: page?x=1"), 303, 3},
		"foreign Location": {sends("POST", "/form"), answering(303, "Location: http://elsewhere.invalid/page?x=1"), 303, 0},
		"URL":              {invalidate(`{"urls": ["http://any/page?x=1"]}`), nil, 204, 3},
		"Surrogate-Key":    {invalidate(`{"tags": ["b"]}`), nil, 204, 3},
		"Cache-Tag":        {invalidate(`{"tags": ["d"]}`), nil, 204, 3},
		"a key alike":      {invalidate(`{"keys": ["/page?x=1"]}`), nil, 204, 0},
		"all":              {invalidate(`{"all": true}`), nil, 204, 3},
	} {
		t.Run(name, func(t *testing.T) {
			o.serve(c.origin)
			c.act().Expect(t, c.status, "")
			o.serve(byLanguage)
			testenv.Equal(t, "loads", loads(), c.loads)
		})
	}
}

func TestAFailedInvalidationIsNotSilent(t *testing.T) {
	o, server := newOrigin(t, answering(200)), testenv.StartRedis(t)
	r := podtest.Start(t, podtest.Composite(server.Addr), o.spec())
	server.Kill()
	send(r, "PURGE", "/", testenv.Bearer).Expect(t, 503, "Redis level 1")
	send(r, "POST", "/").Expect(t, 200, "").ExpectHeader(t, "Cache-Status", "invalidation-failed")
	r.Get("/").Expect(t, 200, "response 2.")
}

func TestVariantsAreBounded(t *testing.T) {
	r, _ := alone(t, byLanguage)
	for i := range 300 {
		r.Get("/", fmt.Sprint("Accept-Language: l", i)).Expect(t, 200, fmt.Sprintf("<l%d>", i))
	}
	testenv.Equal(t, "entries", r.Cache.Stats().Levels[0].Entries, 33)
}

func TestHeadConditionsAndRangesAreServedFromOneWholeLoad(t *testing.T) {
	const modified = "Mon, 01 Jan 2024 00:00:00 GMT"
	r, o := alone(t, answering(200, fresh, `ETag: "v1"`, "Last-Modified: "+modified, "Content-Encoding: br"))
	r.Get("/", "Range: bytes=0-3", `If-None-Match: "v0"`).Expect(t, 206, "resp").
		ExpectHeader(t, "Content-Range", "bytes 0-3/11")
	testenv.Equal(t, "narrowing headers at the origin",
		o.last.Load().Header.Get("Range")+o.last.Load().Header.Get("If-None-Match"), "")
	testenv.Equal(t, "HEAD body", send(r, http.MethodHead, "/").Expect(t, 200, "").
		ExpectHeader(t, "Content-Length", "11").Body, "")
	r.Get("/").Expect(t, 200, "response 1.").ExpectHeader(t, "Content-Encoding", "br")
	r.Get("/", `If-None-Match: "v0", W/"v1"`).Expect(t, 304, "").ExpectHeader(t, "ETag", `"v1"`)
	r.Get("/", "If-Modified-Since: "+modified).Expect(t, 304, "")
	r.Get("/", `If-None-Match: "v0"`, "If-Modified-Since: "+modified).Expect(t, 200, "response 1.")
	r.Get("/", "Range: bytes=-2").Expect(t, 206, "1.")
	r.Get("/", "Range: bytes=0-3", `If-Range: "v0"`).Expect(t, 200, "response 1.")
	r.Get("/", "Range: bytes=50-").Expect(t, 416, "")
	r.Get("/", "Range: lines=1-2").Expect(t, 200, "response 1.")
	r.Get("/", "Cache-Control: only-if-cached").Expect(t, 200, "response 1.")
	r.Get("/cold", "Cache-Control: only-if-cached").Expect(t, 504, "")
	o.saw(t, 1)
	r.Get("/cold", "Cache-Control: no-store").Expect(t, 200, "response 2.")
	r.Get("/cold").Expect(t, 200, "response 3.")
}

// expired is stale as it arrives, so that no test has to wait for it.
func expired(directives string, more ...string) http.HandlerFunc {
	return answering(200, append(more, "Cache-Control: max-age=10"+directives, "Age: 10", `ETag: "v1"`)...)
}

func TestRevalidationIsShared(t *testing.T) {
	o := newOrigin(t, expired("", "Note: old"))
	replicas := fleet(t, o)
	replicas[0].Get("/").Expect(t, 200, "response 1.")
	handler, release := held(answering(304, fresh, "Note: new"))
	o.serve(handler)
	wait := herd(t, 30, replicas, anonymous)
	close(release)
	for _, response := range wait() {
		response.Expect(t, 200, "response 1.").ExpectHeader(t, "Note", "new")
	}
	o.saw(t, 2)
	testenv.Equal(t, "condition", o.last.Load().Header.Get("If-None-Match"), `"v1"`)
	replicas[1].Get("/").ExpectHeader(t, "Cache-Status", "hit")
}

func TestA304ThatSetsACookieIsForItsOwnClientOnly(t *testing.T) {
	r, o := alone(t, expired(""))
	r.Get("/")
	o.serve(answering(304, fresh, "Set-Cookie: mine"))
	r.Get("/").Expect(t, 200, "response 1.").ExpectHeader(t, "Set-Cookie", "mine")
	o.serve(answering(200))
	r.Get("/").Expect(t, 200, "response 3.").ExpectHeader(t, "Set-Cookie", "")
}

func TestStaleWhileRevalidate(t *testing.T) {
	for directives, spec := range map[string]string{
		", stale-while-revalidate=600": "herd: {}", "": "herd: {staleWhileRevalidate: 10m}",
	} {
		r, o := alone(t, expired(directives), spec)
		r.Get("/")
		handler, release := held(answering(200, fresh))
		o.serve(handler)
		for range 3 {
			r.Get("/").Expect(t, 200, "response 1.").ExpectHeader(t, "Cache-Status", "hit; ttl=-").
				ExpectHeader(t, "Cache-Status", "memory-stale")
		}
		close(release)
		testenv.Eventually(t, "the new page", func() bool { return r.Get("/").Body == "response 2." })
		o.saw(t, 2)
	}
}

func TestStaleIfError(t *testing.T) {
	for _, c := range []struct {
		directives, spec string
		status           int
	}{
		{", stale-if-error=600", "herd: {}", 200},
		{"", "herd: {staleIfError: 10m}", 200},
		{", must-revalidate", "herd: {staleIfError: 10m}", 503},
		{"", "herd: {}", 503},
	} {
		r, o := alone(t, expired(c.directives), c.spec)
		r.Get("/")
		for _, failure := range []http.HandlerFunc{answering(503), answering(503, "Cache-Control: no-store")} {
			o.serve(failure)
			if response := r.Get("/").Expect(t, c.status, "response"); c.status == 200 {
				response.Expect(t, 200, "response 1.").ExpectHeader(t, "Cache-Status", "fwd=stale; fwd-status=503")
			}
		}
		send(r, "PURGE", "/", testenv.Bearer)
		r.Get("/").Expect(t, 503, "")
	}
}

func TestAChangeOfOriginServesNoneOfTheOldPages(t *testing.T) {
	spec := podtest.Composite(testenv.StartRedis(t).Addr)
	for _, status := range []int{200, 203} {
		podtest.Start(t, spec, newOrigin(t, answering(status, fresh)).spec()).Get("/").Expect(t, status, "")
	}
}

func TestPassThroughStoresNothingButSharesALoad(t *testing.T) {
	handler, release := held(answering(200, fresh))
	o := newOrigin(t, handler)
	r := podtest.Start(t, "type: PassThrough", o.spec())
	wait := herd(t, 10, []podtest.Replica{r}, anonymous)
	close(release)
	for _, response := range wait() {
		response.Expect(t, 200, "response 1.")
	}
	r.Get("/").Expect(t, 200, "response 2.")
}
