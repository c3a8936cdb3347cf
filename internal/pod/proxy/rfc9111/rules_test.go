package rfc9111_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

var now = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

func date(offset time.Duration) string { return now.Add(offset).Format(http.TimeFormat) }

// header takes lines that a semicolon and a space separate.
func header(lines string) *message.Header {
	h := message.NewHeader(0)
	for line := range strings.SplitSeq(lines, "; ") {
		if name, value, found := strings.Cut(line, ": "); found {
			h.Add(name, value)
		}
	}
	return h
}

func judge(status int, lines string, defaults rfc9111.Defaults) rfc9111.Verdict {
	return rfc9111.Judge(rfc9111.Response{Status: status, Header: header(lines), Sent: now, Received: now}, defaults)
}

const fresh = "Cache-Control: max-age=60; "

func TestWhatKeepsAResponseOut(t *testing.T) {
	for _, c := range []struct {
		status  int
		lines   string
		want    rfc9111.Obstacle
		private bool
	}{
		{200, fresh, rfc9111.NoObstacle, false},
		{200, `Etag: "a"`, rfc9111.NoObstacle, false},
		{200, "Cache-Control: private; Cdn-Cache-Control: max-age=5", rfc9111.SaysPrivate, true},
		{200, fresh + "Surrogate-Control: no-store", rfc9111.SaysNoStore, true},
		{200, "Cache-Control: max-age=5, no-store, must-understand", rfc9111.NoObstacle, false},
		{200, fresh + "Set-Cookie: a=b", rfc9111.SetsCookie, true},
		{200, fresh + "Vary: *", rfc9111.VariesOnAll, true},
		{200, fresh + "Vary: x-real-ip", rfc9111.DependsOnAddress, true},
		{403, fresh, rfc9111.DependsOnAddress, true},
		{200, fresh + "Connection: vary", rfc9111.NamedByConnection, true},
		{200, fresh + "Content-Type: text/event-stream", rfc9111.EventStream, false},
		{206, fresh, rfc9111.UnstorableStatus, false},
		{302, `Etag: "a"`, rfc9111.UnstorableStatus, false},
		{200, "", rfc9111.NoLifetime, false},
		{200, fresh + "Cache-Tag: " + strings.Repeat("t", rfc9111.MaxTagSize+1), rfc9111.TooManyTags, false},
	} {
		if v := judge(c.status, c.lines, rfc9111.Defaults{}); v.Obstacle != c.want || v.Private() != c.private {
			t.Errorf("%d %s: %+v", c.status, c.lines, v)
		}
	}
}

func TestHowLongAResponseIsKept(t *testing.T) {
	const s = time.Second
	tier := rfc9111.Defaults{Lifetime: 7 * s, Given: true, IfError: 9 * s}
	for _, c := range []struct {
		lines                  string
		defaults               rfc9111.Defaults
		lifetime, age, ifError time.Duration
	}{
		{"", tier, 7 * s, 0, 9 * s},
		{fresh + "Age: 5, 8", tier, 60 * s, 5 * s, 9 * s},
		{"Cache-Control: max-age=1, s-maxage=2", tier, 2 * s, 0, 0},
		{"Cache-Control: s-maxage=2, stale-if-error=3", tier, 2 * s, 0, 3 * s},
		{"Cache-Control: max-age=soon", tier, 0, 0, 9 * s},
		{"Cache-Control: max-age=60, no-cache", tier, 0, 0, 0},
		{fresh + "Cdn-Cache-Control: max-age=5", tier, 5 * s, 0, 9 * s},
		{fresh + "Surrogate-Control: max-age=5+6", tier, 5 * s, 0, 6 * s},
		{"Date: " + date(-4*s) + "; Expires: " + date(6*s), tier, 10 * s, 4 * s, 9 * s},
		{"Last-Modified: " + date(-100*s), rfc9111.Defaults{}, 10 * s, 0, 0},
		{"Last-Modified: " + date(-100*s), rfc9111.Defaults{Given: true}, 0, 0, 0},
	} {
		if v := judge(http.StatusOK, c.lines, c.defaults); v.Lifetime != c.lifetime || v.Age != c.age ||
			v.IfError != c.ifError {
			t.Errorf("%s: %+v", c.lines, v)
		}
	}
}

func TestForWhomAResponseIsStored(t *testing.T) {
	for _, c := range []struct {
		request, response string
		want              bool
	}{
		{"Cookie: a", fresh, false},
		{"Cookie: a", fresh + "Vary: Cookie", true},
		{"Authorization: a", fresh + "Vary: Cookie", false},
		{"Authorization: a", fresh + "Cache-Control: must-revalidate", true},
		{"Authorization: a; Cookie: a", fresh + "Cache-Control: public", true},
	} {
		if v := judge(http.StatusOK, c.response, rfc9111.Defaults{}); v.Storable(rfc9111.Needs(header(c.request))) != c.want {
			t.Errorf("%+v: %+v", c, v)
		}
	}
}

func TestAClientsConditions(t *testing.T) {
	stored := header(`Etag: "a"; Last-Modified: ` + date(0))
	for lines, want := range map[string]bool{
		"": false, `If-None-Match: "b", W/"a"`: true, "If-None-Match: *": true,
		"If-Modified-Since: " + date(0): true, "If-Modified-Since: " + date(-time.Second): false,
		`If-None-Match: "b"; If-Modified-Since: ` + date(0): false,
	} {
		if got := rfc9111.NotModified(header(lines), stored, now); got != want {
			t.Errorf("%s: %v", lines, got)
		}
	}
}

func TestA304UpdatesOnlyThePageThatItConfirms(t *testing.T) {
	stored, vary := header(`Etag: "a"; Vary: A; Note: old`), []string{"A"}
	if rfc9111.Freshen(stored, vary, header(`Etag: "b"; Other: 1`)) {
		t.Error("another page's 304 was taken")
	}
	confirmed := rfc9111.Freshen(stored, vary, header(`Etag: W/"a"; Vary: B; Note: new; Content-Encoding: br`))
	if !confirmed || string(stored.AppendLines(nil)) != "Etag: \"a\"\r\nVary: A\r\nVary: B\r\nNote: new\r\n" {
		t.Error(confirmed, stored)
	}
}

func TestEncodingsAreReducedToAFew(t *testing.T) {
	for line, want := range map[string]string{
		"": "identity", "deflate, GZIP": "gzip", "br, gzip;q=0.5, zstd": "gzip, br", "*": "gzip", "*, gzip;q=0, br": "br",
	} {
		if got := rfc9111.AcceptedEncodings([]string{line}); got != want {
			t.Errorf("%s: %s", line, got)
		}
	}
}

func TestWhichSignaturesALoadWouldBreak(t *testing.T) {
	for _, c := range []struct {
		target, loadTarget, lines string
		want                      bool
	}{
		{"/?a=1", "/", "Authorization: Bearer a; Range: bytes=0-1", false},
		{"/?sig=1", "/?sig=1", "Range: bytes=0-1", false},
		{"/?sig=1&a=1", "/?sig=1", "", true},
		{"/", "/", "Authorization: AWS a; Range: bytes=0-1", true},
		{"/", "/", "Signature: headers=accept-encoding; Accept-Encoding: zstd", true},
	} {
		r := &message.Request{Method: http.MethodGet, Header: header(c.lines)}
		if got := rfc9111.BreaksSignature(r, c.target, c.loadTarget, slices.Clone); got != c.want {
			t.Errorf("%+v", c)
		}
	}
}

func FuzzAPrivateResponseIsNeverStorable(f *testing.F) {
	f.Add(`max-age="60", x="a,b"`, "max-age=5", "Sun, 06 Nov 1994 08:49:37 GMT", "1")
	f.Fuzz(func(t *testing.T, control, targeted, date, age string) {
		response := rfc9111.Response{Status: http.StatusOK, Sent: now, Received: now, Header: message.HeaderOf(http.Header{
			"Cache-Control": {control, "private"}, "Cdn-Cache-Control": {targeted}, "Expires": {date}, "Date": {date},
			"Age": {age},
		})}
		v := rfc9111.Judge(response, rfc9111.Defaults{Lifetime: time.Hour, Given: true})
		if v.Storable(0) || v.Lifetime < 0 || v.Age < -time.Second {
			t.Fatalf("%+v", v)
		}
	})
}

func TestAnEventStreamIsKnownInAnyCaseAndPlace(t *testing.T) {
	for types, want := range map[string]bool{
		"text/event-stream": true, "a-b, application/x-c, Text/Event-STREAM;q=1": true,
		"": false, "-": false, "text/event-": false, "application/signed-exchange": false,
	} {
		if rfc9111.IsEventStream(types) != want {
			t.Errorf("%q is misjudged", types)
		}
	}
}
