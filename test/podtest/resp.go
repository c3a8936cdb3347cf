package podtest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

// Conn is a RESP connection that shows replies byte for byte.
type Conn struct {
	t testing.TB
	net.Conn
	in *bufio.Reader
}

// Dial connects to a pod or to Redis.
func Dial(t testing.TB, addr string) *Conn {
	conn := testenv.Dial(t, addr)
	return &Conn{t, conn, bufio.NewReader(conn)}
}

// Login connects to a replica with the token.
func Login(t testing.TB, r Replica) *Conn {
	t.Helper()
	c := Dial(t, r.Addrs.RESP)
	c.Expect("+OK", "AUTH", testenv.Token)
	return c
}

// Frame is a command, or a list of strings, as it is sent.
func Frame(args ...string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "*%d\r\n", len(args))
	for _, arg := range args {
		fmt.Fprintf(&b, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return b.String()
}

// Send sends a command. A failure shows in its Reply.
func (c *Conn) Send(args ...string) { c.SendAll(args) }

// SendAll sends commands in one write.
func (c *Conn) SendAll(commands ...[]string) {
	var b strings.Builder
	for _, args := range commands {
		b.WriteString(Frame(args...))
	}
	_ = c.SetDeadline(time.Now().Add(testenv.Patience))
	_, _ = io.WriteString(c, b.String())
}

// Reply returns one reply, or the reason that there is none.
func (c *Conn) Reply() string {
	var b strings.Builder
	for left := 1; left > 0; left-- {
		line, err := c.in.ReadString('\n')
		if err != nil {
			return "no reply: " + err.Error()
		}
		b.WriteString(line)
		switch n, _ := strconv.Atoi(strings.TrimSpace(line[1:])); {
		case n < 0:
		case line[0] == '$' || line[0] == '=':
			_, _ = io.CopyN(&b, c.in, int64(n)+2)
		case line[0] == '%':
			left += 2 * n
		case strings.ContainsAny(line[:1], "*~>"):
			left += n
		}
	}
	return b.String()
}

// Do is Send and Reply.
func (c *Conn) Do(args ...string) string {
	c.Send(args...)
	return c.Reply()
}

// Expect fails the test unless the reply to a command has the part.
func (c *Conn) Expect(part string, args ...string) {
	c.t.Helper()
	if got := c.Do(args...); !strings.Contains(got, part) {
		c.t.Fatalf("%.60q: got %.300q, want %.300q", args, got, part)
	}
}

var bulkHeader = regexp.MustCompile(`\$\d+\r\n`)

// Sorted returns a form of a list of strings that does not depend on their order.
func Sorted(reply string) string {
	return fmt.Sprintf("%q", slices.Sorted(slices.Values(bulkHeader.Split(reply, -1))))
}

// StartNative runs ready replicas of a Native tier on a Redis of their own, and returns once they have all joined.
func StartNative(t testing.TB, count int, spec ...string) ([]Replica, *testenv.Redis) {
	t.Helper()
	server := testenv.StartRedis(t)
	replicas := make([]Replica, count)
	for i := range replicas {
		replicas[i] = Start(t, append(slices.Clip(spec), Native(server.Addr))...)
	}
	AwaitJoined(t, replicas...)
	return replicas, server
}

// AwaitJoined returns once each replica is connected to its channel.
func AwaitJoined(t testing.TB, replicas ...Replica) {
	t.Helper()
	for _, r := range replicas {
		testenv.Eventually(t, "a replica to join", func() bool { return r.Stats().Channel.Connected })
	}
}

// NativeOnCluster is Native, on a Cluster of the test's.
func NativeOnCluster(addrs ...string) string {
	return "keyspace: Native, type: Composite, levels: [{memory: {}}, {redis: {external: {mode: Cluster, addresses: ['" +
		strings.Join(addrs, "', '") + "']}}}]"
}

// StartNativeOn is StartNative on a Cluster. The replicas start together, since each waits for its slots to settle.
func StartNativeOn(t testing.TB, cluster *testenv.Cluster, count int, spec ...string) []Replica {
	t.Helper()
	replicas := make([]Replica, count)
	for i := range replicas {
		replicas[i] = Run(t, Config(t, testenv.Tier("t", append(slices.Clip(spec), NativeOnCluster(cluster.Addrs()...))...)))
	}
	AwaitJoined(t, replicas...)
	return replicas
}
