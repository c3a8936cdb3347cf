package proxy_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func readResponse(t *testing.T, in *bufio.Reader) testenv.Response {
	t.Helper()
	response, err := http.ReadResponse(in, nil)
	testenv.OK(t, err)
	body, err := io.ReadAll(response.Body)
	testenv.OK(t, err)
	testenv.OK(t, response.Body.Close())
	return testenv.Response{Status: response.StatusCode, Header: response.Header, Body: string(body)}
}

func TestAHitIsTheSameInAndOutOfTheLane(t *testing.T) {
	for _, status := range []int{200, 204, 404} {
		r, _ := alone(t, answering(status, fresh, "Twice: a", "Twice: b", "Odd: \xe9"))
		r.Get("/")
		describe := func(response testenv.Response) string {
			response.ExpectHeader(t, "Cache-Status", "hit")
			testenv.Equal(t, "has an Age", response.Header.Get("Age") != "", true)
			response.Header.Del("Cache-Status")
			response.Header.Del("Age")
			return fmt.Sprint(response)
		}
		outside := describe(r.Get("/", "Pragma: outside"))
		for range 2 {
			testenv.Equal(t, "response", describe(r.Get("/")), outside)
		}
	}
}

func TestAConnectionKeepsItsOrderAsItEntersAndLeavesTheLane(t *testing.T) {
	r, _ := alone(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Vary", "Lang")
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s %s%s%s%s.", r.Method, r.URL, body, r.Header.Get("Lang"), r.Header.Get("Cookie"),
			r.Header.Get("Authorization"))
	})
	hit := "GET /a HTTP/1.1\r\nHost: x\r\n\r\n"
	steps := [][2]string{
		{hit, "GET /a ."},
		{"GET /a HTTP/1.1\r\nhost: x\r\nlang: de\r\n\r\n", "GET /a de."},
		{"GET /a HTTP/1.1\r\nHost: x\r\ncOOkie: c\r\n\r\n", "GET /a c."},
		{"GET /a HTTP/1.1\r\nHost: x\r\nauthorization: z\r\n\r\n", "GET /a z."},
		{fmt.Sprintf("POST /b HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s", len(hit), hit), "POST /b " + hit + "."},
		{fmt.Sprintf("GET /a HTTP/1.1\r\nHost: x\r\ncontent-length: %d\r\n\r\n%s", len(hit), hit), "GET /a " + hit + "."},
		{"GET /a HTTP/1.1\r\nHost: x\r\nPad: " + strings.Repeat("p", 5000) + "\r\n\r\n", "GET /a ."},
	}
	var requests string
	var want []string
	for range 3 {
		for _, step := range steps {
			requests, want = requests+hit+hit+step[0], append(want, "GET /a .", "GET /a .", step[1])
		}
	}
	for _, piece := range []int{len(requests), 37} {
		conn := testenv.Dial(t, r.Addrs.Proxy)
		go func() {
			for start := 0; start < len(requests); start += piece {
				_, _ = io.WriteString(conn, requests[start:min(start+piece, len(requests))])
			}
		}()
		in := bufio.NewReader(conn)
		for i, body := range want {
			testenv.Equal(t, fmt.Sprint("response ", i), readResponse(t, in).Body, body)
		}
	}
}

// transcript is all that a client can tell of the responses to one request, and of the connection afterwards.
func transcript(t *testing.T, addr, request string) string {
	conn := testenv.Dial(t, addr)
	// The first puts the connection in the lane, so that the lane reads the second.
	_, err := io.WriteString(conn, "GET /first HTTP/1.1\r\nHost: x\r\n\r\n"+request+
		"GET /last HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
	testenv.OK(t, err)
	in := bufio.NewReader(conn)
	readResponse(t, in)
	var text strings.Builder
	for {
		response, err := http.ReadResponse(in, nil)
		if err != nil {
			return text.String()
		}
		body, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		dates := len(response.Header["Date"])
		for _, changing := range []string{"Date", "Serial", "Age", "Content-Length"} {
			response.Header.Del(changing)
		}
		response.Header.Set("Cache-Status", timeToLive.ReplaceAllString(response.Header.Get("Cache-Status"), ""))
		fmt.Fprintf(&text, "%s %v, %d dates, %d bytes %.200q %v, trailer %v\n",
			response.Status, response.Header, dates, len(body), body, err, response.Trailer)
	}
}

var timeToLive = regexp.MustCompile(`ttl=\d+`)

func TestAnyResponseIsTheSameWithAndWithoutTheLane(t *testing.T) {
	const ok, private = "HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\nCache-Control: private\r\n"
	const chunks = "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n"
	const page = fresh + "\r\nEtag: \"v\"\r\nContent-Type: a/b\r\nContent-Length: 5\r\n\r\nhello"
	large := "Content-Length: 100000\r\n\r\n" + strings.Repeat("x", 100_000)
	cases := map[string]struct{ asks, answer, want string }{
		"stored":             {"", ok + page, `"hello"`},
		"a%20b":              {"", ok + page, `"hello"`},
		"unchanged":          {"If-None-Match: \"v\"\r\n", ok + page, "304"},
		"range":              {"Range: bytes=1-2\r\n", ok + page, `"el"`},
		"range-past-the-end": {"Range: bytes=9-\r\n", ok + page, "416"},
		"large":              {"", ok + fresh + "\r\n" + large, "100000 bytes"},
		"private":            {"Authorization: a\r\n", private + "Content-Length: 6\r\n\r\n<html>", `"<html>"`},
		"private-large":      {"", private + large, "100000 bytes"},
		"chunked":            {"", private + chunks + "0\r\n\r\n", `"abc" <nil>`},
		"until-close":        {"", private + "\r\nabc", `"abc" <nil>`},
		"trailer":            {"Range: bytes=0-1,3-4\r\n", private + chunks + "0\r\nSum: 1\r\n\r\n", "Sum:[1]"},
		"announced-trailer":  {"If-Match: *\r\n", private + "Trailer: Sum\r\n" + chunks + "0\r\nSum: 1\r\n\r\n", "Sum:[1]"},
		"cut-chunks":         {"", private + chunks, "unexpected EOF"},
		"cut":                {"", private + large[:50_000], "unexpected EOF"},
		"empty":              {"", "HTTP/1.1 204 No Content\r\nContent-Length: 0\r\n\r\n", "204"},
		"hints":              {"", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + private + "\r\n", "Link:[</a>]"},
		"garbage":            {"", "nonsense\r\n\r\n", "502"},
		"%zz":                {"", "", "400"},
		"..%2f":              {"", "", "hides a .. segment"},
	}
	o := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if c, found := cases[r.RequestURI[1:]]; found {
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, c.answer)
			_ = conn.Close()
		}
	})
	with := podtest.Start(t, podtest.Alone, o.spec())
	config := podtest.Config(t, testenv.Tier("t", podtest.Alone, o.spec()))
	config.WithoutLane = true
	without := podtest.Run(t, config)
	for path, c := range cases {
		request := "GET /" + path + " HTTP/1.1\r\nHost: x\r\n" + c.asks + "\r\n"
		for _, round := range []string{"loaded", "asked again"} {
			got := transcript(t, with.Addrs.Proxy, request)
			testenv.Equal(t, path+", "+round, got, transcript(t, without.Addrs.Proxy, request))
			testenv.Contains(t, got, c.want)
		}
	}
}

func TestARequestThatIsNoHitCountsOnceAtTheLevel(t *testing.T) {
	r, _ := alone(t, answering(http.StatusOK, "Cache-Control: private"))
	conn := testenv.Dial(t, r.Addrs.Proxy)
	in := bufio.NewReader(conn)
	for range 5 {
		_, err := io.WriteString(conn, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
		testenv.OK(t, err)
		readResponse(t, in)
	}
	testenv.Equal(t, "reads that found the marker", r.Cache.Stats().Levels[0].Hits, 4)
}
