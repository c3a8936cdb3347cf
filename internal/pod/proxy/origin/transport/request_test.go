package transport

import (
	"bufio"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheOriginReadsTheRequestThatNetHTTPWouldWrite(t *testing.T) {
	read := func(text string) string {
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
		testenv.OK(t, err)
		return fmt.Sprint(r.Method, r.RequestURI, r.Host, r.Header, r.ContentLength, r.TransferEncoding)
	}
	for _, address := range []string{
		"http://origin/a%2Fb?c=%20", "https://origin:8443", "http://[fe80::1%25eth0]:81/?", "http://[::1]/",
		"http://bücher.example/ü",
	} {
		u, err := url.Parse(address)
		testenv.OK(t, err)
		for _, agent := range []string{"", "browser"} {
			r := &http.Request{Method: http.MethodHead, URL: u, Header: http.Header{
				"User-Agent": {agent}, "Twice": {"a", "b"}, "Empty": {""}, "Absent": nil, "Host": {"other"},
				"Content-Length": {"5"}, "Transfer-Encoding": {"chunked"}, "Long": {strings.Repeat("\xe9", 9000)},
			}}
			same := &message.Request{Method: r.Method, Target: u.RequestURI(), Header: message.HeaderOf(r.Header)}
			var ours, theirs strings.Builder
			testenv.OK(t, writeHead(bufio.NewWriter(&ours), same, New(Options{Origin: u}).host))
			testenv.OK(t, r.Write(&theirs))
			testenv.Equal(t, address, read(ours.String()), read(theirs.String()))
		}
	}
}

func TestNoTextInARequestBecomesAnotherLine(t *testing.T) {
	const injected = "a\r\nInjected: 1"
	for name, r := range map[string]*message.Request{
		"query": {Host: "origin", Target: "/?" + injected},
		"host":  {Host: injected, Target: "/"},
		"name":  {Host: "origin", Target: "/", Header: message.HeaderOf(http.Header{injected: {"1"}})},
		"value": {Host: "origin", Target: "/", Header: message.HeaderOf(http.Header{"A": {injected}})},
	} {
		var sent strings.Builder
		out := bufio.NewWriter(&sent)
		r.Method = http.MethodGet
		expectError(t, writeHead(out, r, r.Host), errInvalidRequest)
		testenv.Equal(t, "bytes written with a bad "+name, sent.Len()+out.Buffered(), 0)
	}
}
