package transport

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/test/testenv"
)

// origin hands each request to the test, which answers it byte by byte.
type origin struct {
	*Transport
	t        *testing.T
	requests chan request
}

type request struct {
	net.Conn
	// number counts the origin's connections from 1, and gone is closed when this one has ended.
	number int
	gone   <-chan struct{}
}

func overTCPAndTLS(t *testing.T, test func(t *testing.T, o *origin)) {
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) { test(t, startOrigin(t, scheme)) })
	}
}

func startOrigin(t *testing.T, scheme string) *origin {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.OK(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	options := Options{
		Origin: &url.URL{Scheme: scheme, Host: listener.Addr().String()}, Timeout: time.Minute, MaxHeaderSize: 8 << 10,
	}
	accepting := listener
	if scheme == "https" {
		certificate := testenv.NewCertificate(t, "origin")
		accepting, options.TLS = tls.NewListener(listener, certificate.Serving(t)), testenv.Trusting(certificate)
	}
	o := &origin{Transport: New(options), t: t, requests: make(chan request, 16)}
	t.Cleanup(o.Close)
	go func() {
		for number := 1; ; number++ {
			conn, err := accepting.Accept()
			if err != nil {
				return
			}
			go o.read(conn, number)
		}
	}()
	return o
}

func (o *origin) read(conn net.Conn, number int) {
	gone := make(chan struct{})
	defer close(gone)
	defer func() { _ = conn.Close() }()
	for in := bufio.NewReader(conn); ; o.requests <- (request{conn, number, gone}) {
		if _, err := http.ReadRequest(in); err != nil {
			return
		}
	}
}

type result struct {
	status int
	body   io.ReadCloser
	err    error
}

// send returns the function that waits for the response's headers.
func (o *origin) send(ctx context.Context, method string) func() result {
	wait := testenv.Concurrently(1, func(int) result {
		response, err := o.RoundTrip(ctx, &message.Request{Method: method, Target: "/"}, nil)
		if err != nil {
			return result{err: err}
		}
		return result{status: response.StatusCode, body: response.Body}
	})
	return func() result { return wait()[0] }
}

// answer takes the next request, which must come on that connection.
func (o *origin) answer(connection int, text string) request {
	o.t.Helper()
	r := <-o.requests
	testenv.Equal(o.t, "the connection", r.number, connection)
	_, _ = io.WriteString(r, text) // the client may hang up on it
	return r
}

func (o *origin) expectBody(got result, want string) {
	o.t.Helper()
	testenv.OK(o.t, got.err)
	body, err := io.ReadAll(got.body)
	testenv.OK(o.t, err)
	testenv.Equal(o.t, "the body", string(body), want)
}

// get makes a whole exchange on that connection.
func (o *origin) get(connection int, text, want string) request {
	o.t.Helper()
	wait := o.send(o.t.Context(), http.MethodGet)
	r := o.answer(connection, text)
	o.expectBody(wait(), want)
	return r
}

func page(body string) string {
	return fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

const unfinished = "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nthe start"

func expectError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestAConnectionIsUsedAgainAfterEachKindOfWholeResponse(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		large := strings.Repeat("x", 20<<10)
		o.get(1, page("small"), "small")
		o.get(1, page(large), large)
		o.get(1, "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n", "")
		o.get(1, "HTTP/1.1 103 Early Hints\r\n\r\n"+page("hinted"), "hinted")
		o.get(1, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\nSum: 1\r\n\r\n", "ab")
		wait := o.send(t.Context(), http.MethodHead)
		o.answer(1, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n")
		o.expectBody(wait(), "")
		<-o.get(1, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\na", "a").gone
		wait = o.send(t.Context(), http.MethodGet)
		switched := o.answer(2, "HTTP/1.1 101 Switching Protocols\r\n\r\n")
		testenv.OK(t, wait().body.Close())
		<-switched.gone
		idle := o.get(3, page("last"), "last")
		o.Close()
		<-idle.gone
	})
}

func TestBytesThatNobodyAskedForAreNoAnswerToTheNextRequest(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		o.get(1, page("first")+page("stray"), "first")
		// This ends where a read of the buffer does, so the stray bytes are in the socket or in TLS's own buffer.
		filling := strings.Repeat("x", 4096-len(page(""))-3)
		testenv.Equal(t, "the size of the response", len(page(filling)), 4096)
		o.get(2, page(filling)+page("stray"), filling)
		idle := o.get(3, page("second"), "second")
		_, err := io.WriteString(idle, page("late")) // on loopback it has arrived when this returns
		testenv.OK(t, err)
		idle = o.get(4, page("third"), "third")
		// A request that may not be sent twice has not been sent at all on such a connection.
		_, err = io.WriteString(idle, page("late"))
		testenv.OK(t, err)
		o.idle.conns[0].answeredAt = time.Now().Add(time.Minute) // so that it has been idle only briefly
		wait := o.send(t.Context(), http.MethodPost)
		o.answer(5, page("fourth"))
		o.expectBody(wait(), "fourth")
	})
}

func TestABodyThatWasNotReadToItsEndIsNoAnswerToTheNextRequest(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		wait := o.send(t.Context(), http.MethodGet)
		r := o.answer(1, "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n")
		testenv.OK(t, wait().body.Close())
		<-r.gone
		o.get(2, page("next"), "next")
	})
}

func TestARequestThatMeetsAClosingConnectionIsSentOnceMore(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		testenv.OK(t, o.get(1, page("a"), "a").Close())
		o.get(2, page("b"), "b")

		wait := o.send(t.Context(), http.MethodGet)
		testenv.OK(t, o.answer(2, "").Close())
		o.answer(3, page("c"))
		o.expectBody(wait(), "c")

		wait = o.send(t.Context(), http.MethodGet)
		testenv.OK(t, o.answer(3, "").Close())
		testenv.OK(t, o.answer(4, "").Close())
		expectError(t, wait().err, io.EOF)
	})
}

func TestARequestThatWasAnsweredInPartIsNotSentAgain(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		o.get(1, page("a"), "a")
		wait := o.send(t.Context(), http.MethodGet)
		testenv.OK(t, o.answer(1, "HTTP/1.1 200 OK\r\n").Close())
		expectError(t, wait().err, io.ErrUnexpectedEOF)
	})
}

func TestAContextEndsTheWaitForHeadersAndForABody(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		ctx, cancel := context.WithCancel(t.Context())
		wait := o.send(ctx, http.MethodGet)
		r := o.answer(1, "")
		cancel()
		expectError(t, wait().err, context.Canceled)
		<-r.gone

		ctx, cancel = context.WithCancel(t.Context())
		wait = o.send(ctx, http.MethodGet)
		o.answer(2, "HTTP/1.1 200 OK\r\n\r\nthis ends with the connection")
		body := wait().body
		cancel()
		_, err := io.ReadAll(body)
		expectError(t, err, context.Canceled)
	})
}

func TestAContextThatEndsAfterItsResponseLeavesTheConnectionAlone(t *testing.T) {
	o := startOrigin(t, "http")
	ctx, cancel := context.WithCancel(t.Context())
	wait := o.send(ctx, http.MethodGet)
	o.answer(1, page("a"))
	first := wait()
	o.expectBody(first, "a")

	wait = o.send(t.Context(), http.MethodGet)
	r := o.answer(1, "")
	cancel()
	testenv.OK(t, first.body.Close())
	_, _ = io.WriteString(r, page("b"))
	o.expectBody(wait(), "b")
}

func TestADetachedBodyOutlastsItsContextAndEndsWhenItIsClosed(t *testing.T) {
	o := startOrigin(t, "http")
	ctx, cancel := context.WithCancel(t.Context())
	wait := o.send(ctx, http.MethodGet)
	r := o.answer(1, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")
	body := wait().body
	testenv.Equal(t, "detached", Detach(body), true)
	cancel()
	_, _ = io.WriteString(r, "a")
	_, err := body.Read(make([]byte, 9))
	testenv.OK(t, err)
	reading := testenv.Concurrently(1, func(int) error {
		_, err := io.ReadAll(body)
		return err
	})
	testenv.OK(t, body.Close())
	expectError(t, reading()[0], context.Canceled)

	ctx, cancel = context.WithCancel(t.Context())
	wait = o.send(ctx, http.MethodGet)
	o.answer(2, unfinished)
	body = wait().body
	cancel()
	testenv.Equal(t, "detached too late", Detach(body), false)
}

func TestARequestThatTimesOutIsNotSentAgain(t *testing.T) {
	o := startOrigin(t, "http")
	o.get(1, page("a"), "a")
	o.options.Timeout = time.Second
	expectError(t, o.send(t.Context(), http.MethodGet)().err, os.ErrDeadlineExceeded)
	o.options.Timeout = time.Minute
	o.answer(1, "")
	o.get(2, page("b"), "b")
}

func TestHeadersAreBoundedAndABodyThatIsCutIsAnError(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, o *origin) {
		for i, text := range []string{
			"HTTP/1.1 200 OK\r\nLong: " + strings.Repeat("x", 9<<10) + "\r\n\r\n",
			strings.Repeat("HTTP/1.1 103 Early Hints\r\n\r\n", 400),
		} {
			wait := o.send(t.Context(), http.MethodGet)
			o.answer(i+1, text)
			expectError(t, wait().err, errHeadersTooLarge)
		}
		wait := o.send(t.Context(), http.MethodGet)
		testenv.OK(t, o.answer(3, unfinished).Close())
		_, err := io.ReadAll(wait().body)
		expectError(t, err, io.ErrUnexpectedEOF)
	})
}

func TestIdleConnectionsAreBoundedInNumberAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pool
		keep := func() (far net.Conn, kept bool) {
			near, far := net.Pipe()
			return far, p.keep(&conn{stream: near})
		}
		oldest, _ := keep()
		time.Sleep(idleTimeout / 2)
		for i := range maxIdle {
			_, kept := keep()
			testenv.Equal(t, "kept", kept, i < maxIdle-1)
		}
		began := time.Now()
		_, err := oldest.Read(make([]byte, 1))
		expectError(t, err, io.EOF)
		testenv.Equal(t, "the wait", time.Since(began), idleTimeout/2)
		testenv.Equal(t, "a younger one is left", p.pop() != nil, true)
		time.Sleep(idleTimeout)
		testenv.Equal(t, "one is left", p.pop() != nil, false)
	})
}
