package testenv

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"
)

// Response is an HTTP response that has been read. A failure to get one has Status 0 and the cause in Body.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Bearer is the header for Token.
const Bearer = "Authorization: Bearer " + Token

// HTTP keeps connections open, follows no redirect, and changes no body.
var HTTP = &http.Client{
	Transport:     &http.Transport{MaxIdleConnsPerHost: 1000, DisableCompression: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       Patience,
}

// Request sends one request through HTTP. Each header is "Name: value".
func Request(method, url, body string, headers ...string) Response {
	return RequestWith(HTTP, method, url, body, headers...)
}

// RequestWith is Request through another client.
func RequestWith(client *http.Client, method, url, body string, headers ...string) Response {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return Response{Body: err.Error()}
	}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return Response{Body: err.Error()}
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return Response{Body: err.Error()}
	}
	return Response{response.StatusCode, response.Header, string(text)}
}

// Expect fails the test unless the response has the status, and the text in its body.
func (r Response) Expect(t T, status int, text string) Response {
	t.Helper()
	if r.Status != status || !strings.Contains(r.Body, text) {
		t.Fatalf("got %d %.200q, want %d with %.200q", r.Status, r.Body, status, text)
	}
	return r
}

// ExpectHeader fails the test unless a header has the text, or for no text is absent.
func (r Response) ExpectHeader(t T, name, text string) Response {
	t.Helper()
	if got := strings.Join(r.Header.Values(name), ", "); !strings.Contains(got, text) || text == "" && got != "" {
		t.Fatalf("%s: got %q, want %q", name, got, text)
	}
	return r
}

// Concurrently runs n calls, and returns the function that waits for their results.
func Concurrently[R any](n int, call func(i int) R) (wait func() []R) {
	results := make([]R, n)
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() { results[i] = call(i) })
	}
	return func() []R {
		calls.Wait()
		return results
	}
}

// Raw sends bytes on a new connection, and returns what comes back until the server closes it.
func Raw(t T, addr, bytes string) string {
	t.Helper()
	conn := Dial(t, addr)
	_, _ = io.WriteString(conn, bytes) // the server may refuse before it has all
	answer, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the connection stayed open after %q", answer)
	}
	return string(answer)
}

// Dial returns a connection that is closed with the test, and fails once Patience is over.
func Dial(t T, addr string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(Patience))
	return conn
}
