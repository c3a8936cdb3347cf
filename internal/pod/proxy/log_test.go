package proxy_test

import (
	"bufio"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// lines is a log that hands over each line.
type lines chan string

func (l lines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestLogsSayWhatHappenedAndHoldNoCredentials(t *testing.T) {
	o := newOrigin(t, answering(200, fresh+", public"))
	config := podtest.Config(t, testenv.Tier("t", podtest.Alone, o.spec("accessLog: true", loopback)))
	access, failures := make(lines, 100), make(lines, 100)
	config.AccessLog, config.Log = access, slog.New(slog.NewJSONHandler(failures, nil))
	r := podtest.Run(t, config)
	next := func(log lines, parts ...string) {
		t.Helper()
		line := <-log
		testenv.Contains(t, line, parts...)
		testenv.Equal(t, "is JSON with no secret: "+line, json.Valid([]byte(line)) && !strings.Contains(line, "secret"), true)
	}
	get := func(path string) {
		r.Get(path+"?token=secret", "Cookie: a=secret", "Authorization: secret", "X-Forwarded-For: secret, 192.0.2.1")
	}
	for _, cache := range []string{"stored", "hit", "hit"} {
		get("/a%0A")
		next(access, `"client":"192.0.2.1","method":"GET"`, `"path":"/a%0A","status":200,"bytes":11,"seconds":`, cache)
	}
	o.serve(answering(503, "Set-Cookie: a=secret"))
	get("/b")
	next(access, `"status":503`)
	next(failures, `"level":"ERROR","msg":"a load failed","path":"/b"`, "answered 503")
	o.serve(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nSet-Cookie a=secret\r\n\r\n")
		_ = conn.Close()
	})
	get("/c")
	next(failures, `"path":"/c"`, "no valid HTTP response")
	o.Close()
	get("/d")
	next(failures, `"path":"/d"`, strings.TrimPrefix(o.URL, "http://"))
	testenv.Equal(t, "further failures", len(failures), 0)
}

func TestTheLaneLogsAHitAsNetHTTPDoes(t *testing.T) {
	const request = "GET /a(1)?token=secret HTTP/1.1\r\nHost: x:80\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n"
	o := newOrigin(t, answering(200, fresh, "Cache-Status: nearer; hit"))
	timing := regexp.MustCompile(`"time":"[^"]*"|"seconds":[^,]*|ttl=\d+`)
	logged := func(inLane bool) (all string) {
		config := podtest.Config(t, testenv.Tier("t", podtest.Alone, o.spec("accessLog: true", loopback)))
		access := make(lines, 3)
		config.AccessLog = access
		if !inLane {
			config.WithoutLane = true
		}
		r := podtest.Run(t, config)
		conn := testenv.Dial(t, r.Addrs.Proxy)
		in := bufio.NewReader(conn)
		for range cap(access) {
			_, err := io.WriteString(conn, request)
			testenv.OK(t, err)
			readResponse(t, in)
			all += timing.ReplaceAllString(<-access, "")
		}
		return all
	}
	inLane := logged(true)
	testenv.Equal(t, "the lines", inLane, logged(false))
	testenv.Contains(t, inLane, `"client":"192.0.2.1","method":"GET","host":"x:80","path":"/a(1)"`, `"cachetier; hit;`)
}
