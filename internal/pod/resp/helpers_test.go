package resp_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// wire is a connection that shows replies byte for byte.
type wire struct {
	t *testing.T
	net.Conn
	in *bufio.Reader
}

func dial(t *testing.T, addr string) *wire {
	conn := testenv.Dial(t, addr)
	return &wire{t, conn, bufio.NewReader(conn)}
}

func login(t *testing.T, r podtest.Replica) *wire {
	w := dial(t, r.Addrs.RESP)
	w.expect("+OK", "AUTH", testenv.Token)
	return w
}

func frame(args ...string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "*%d\r\n", len(args))
	for _, arg := range args {
		fmt.Fprintf(&b, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return b.String()
}

func (w *wire) send(args ...string) { _, _ = io.WriteString(w, frame(args...)) }

// read returns one reply, or the reason that there is none.
func (w *wire) read() string {
	line, err := w.in.ReadString('\n')
	if err != nil {
		return "no reply: " + err.Error()
	}
	n, _ := strconv.Atoi(strings.TrimSpace(line[1:]))
	switch line[0] {
	case '$':
		body := make([]byte, map[bool]int{true: n + 2}[n >= 0])
		_, _ = io.ReadFull(w.in, body)
		line += string(body)
	case '%':
		n *= 2
		fallthrough
	case '*':
		for range n {
			line += w.read()
		}
	}
	return line
}

func (w *wire) do(args ...string) string {
	w.send(args...)
	return w.read()
}

func (w *wire) expect(part string, args ...string) {
	w.t.Helper()
	if got := w.do(args...); !strings.Contains(got, part) {
		w.t.Fatalf("%.60q: got %q, want %q", args, got, part)
	}
}

const null = "$-1\r\n"

func composites(t *testing.T, n int, spec ...string) ([]podtest.Replica, *testenv.Redis) {
	server := testenv.StartRedis(t)
	replicas := make([]podtest.Replica, n)
	for i := range replicas {
		replicas[i] = podtest.Start(t, append(spec, podtest.Composite(server.Addr))...)
	}
	return replicas, server
}

func memories(t *testing.T, n int, spec ...string) []podtest.Replica {
	manifests := testenv.Tier("t", append(spec, "type: Memory", "invalidation: {channelRef: {name: c}}")...) +
		"{apiVersion: cachetier.dev/v1alpha1, kind: InvalidationChannel, metadata: {name: c}, spec: {redis: " +
		podtest.External(testenv.StartRedis(t).Addr) + "}}"
	replicas := make([]podtest.Replica, n)
	for i := range replicas {
		replicas[i] = podtest.StartFrom(t, manifests)
	}
	return replicas
}
