package pod_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestAnIdleConnectionKeepsNoValueAlive(t *testing.T) {
	const size, connections = 4 << 20, 4
	value := strings.Repeat("x", size)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, value)
	}))
	defer origin.Close()
	r := podtest.Start(t, podtest.Alone, "origin: {url: '"+origin.URL+"'}")
	const (
		login   = "AUTH " + testenv.Token + "\r\n"
		set     = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4194304\r\nVALUE\r\n"
		headers = " HTTP/1.1\r\nHost: t\r\n" + testenv.Bearer + "\r\n"
		put     = "PUT /v1/keys/k" + headers + "Content-Length: 4194304\r\n\r\nVALUE"
		page    = "GET / HTTP/1.1\r\nHost: t\r\n\r\n"
	)
	before := liveHeap()
	for _, last := range []struct {
		name, addr, requests string
		// The answers are whole after that many values, and then the line.
		values int
		line   string
	}{
		{"a RESP write", r.Addrs.RESP, login + set, 0, "+OK\r\n+OK\r\n"},
		{"a RESP read", r.Addrs.RESP, login + set + "*2\r\n$3\r\nGET\r\n$1\r\nk\r\n", 1, "\r\n"},
		{"a PUT", r.Addrs.API, put, 0, "HTTP/1.1 204"},
		{"a GET", r.Addrs.API, put + "GET /v1/keys/k" + headers + "\r\n", 1, ""},
		{"a page's miss", r.Addrs.Proxy, page, 1, ""},
		{"a page's hits", r.Addrs.Proxy, page + page + page, 3, ""},
	} {
		for range connections {
			conn := testenv.Dial(t, last.addr)
			go func() { _, _ = io.WriteString(conn, strings.Replace(last.requests, "VALUE", value, 1)) }()
			in := bufio.NewReader(conn)
			for range last.values {
				testenv.OK(t, skipValue(in, size))
			}
			line := make([]byte, len(last.line))
			_, _ = io.ReadFull(in, line)
			testenv.Equal(t, "the answer to "+last.name, string(line), last.line)
			testenv.OK(t, r.Cache.Clear(ctx))
		}
		testenv.Eventually(t, "the values to be freed after "+last.name, func() bool { return liveHeap() < before+size })
	}
}

// skipValue reads to the end of the next value, which is a line of x.
func skipValue(in *bufio.Reader, size int) error {
	for {
		if next, err := in.Peek(2); err != nil {
			return err
		} else if string(next) == "xx" {
			_, err := in.Discard(size)
			return err
		}
		_, _ = in.ReadString('\n') // the next Peek has the error
	}
}
