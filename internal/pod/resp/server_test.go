package resp_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestConditionalAndCountingCommandsAreAtomicAcrossReplicas(t *testing.T) {
	replicas, _ := composites(t, 3)
	var clients []*wire
	for i := range 30 {
		clients = append(clients, login(t, replicas[i%3]))
	}
	winners := strings.Join(testenv.Concurrently(len(clients), func(i int) string {
		w := clients[i]
		won := w.do("SET", "lock", "mine", "NX")
		for range 5 {
			w.do("INCR", "n")
			for _, line := range []string{"MULTI", "INCRBY to 2", "DECRBY from 2", "EXEC"} {
				w.do(strings.Fields(line)...)
			}
		}
		return won
	})(), "")
	testenv.Equal(t, "winners", strings.Count(winners, "+OK"), 1)
	clients[0].expect("$3\r\n150\r\n$3\r\n300\r\n$4\r\n-300\r\n", "MGET", "n", "to", "from")
}

func TestATierWithNoRedisLevelRefusesWhatItCannotMakeAtomic(t *testing.T) {
	replicas := memories(t, 2, "ttl: 1h")
	a, b := login(t, replicas[0]), login(t, replicas[1])
	a.expect("+OK", "MSET", "x", "1", "y", "2")
	a.expect("+OK", "SET", "z", "3", "EX", "90")
	b.expect("$1\r\n1\r\n$1\r\n2\r\n", "MGET", "x", "y")
	b.expect(":3", "DBSIZE")
	testenv.Equal(t, "spec.ttl applies", len(b.do("TTL", "x")), len(":3600\r\n"))
	for _, line := range []string{"INCR x", "SET x 5 NX", "GETDEL x", "EXPIRE x 5"} {
		a.expect("there is no Redis level", strings.Fields(line)...)
	}
	b.expect(":2", "DEL", "x", "y", "absent")
	a.expect(null, "GET", "x")
	a.expect("unknown command 'HSET'", "HSET", "h", "f", "v")
	a.expect("+OK", "MULTI")
	a.expect("'scan' is refused inside MULTI", "SCAN", "0")
	a.expect("EXECABORT", "EXEC")
}

func TestOnAClusterOnlyDELSpansSlots(t *testing.T) {
	w := login(t, podtest.Start(t, "type: Redis",
		"redis: {external: {mode: Cluster, addresses: ['"+testenv.StartCluster(t).Addrs()[0]+"']}}"))
	w.expect("different Cluster slots", "MSET", "a", "1", "b", "2")
	w.expect(":1", "INCR", "a")
	w.expect("+OK", "MSET", "{u}b", "1", "{u}c", "2")
	w.expect(":3", "DBSIZE")
	w.expect(":2", "DEL", "a", "{u}b", "d")
}

func TestKeysAreSharedWithTheKeyAPIAndKeptFromOtherTiers(t *testing.T) {
	replicas, server := composites(t, 1)
	neighbour := login(t, podtest.StartFrom(t, testenv.Tier("t2", podtest.Composite(server.Addr))))
	w, direct := login(t, replicas[0]), server.Client(t)
	w.expect("+OK", "SET", "a/b \xff", "from RESP")
	replicas[0].Call(http.MethodGet, "/v1/keys/a%2Fb%20%FF", "").Expect(t, 200, "from RESP")
	replicas[0].Call(http.MethodPut, "/v1/keys/typed", "from HTTP", "Content-Type: text/plain").Expect(t, 204, "")
	w.expect("$9\r\nfrom HTTP", "GET", "typed")
	testenv.OK(t, direct.MSet(context.Background(), "default/t:foreign", "41", "unrelated", "x").Err())
	w.expect(":42", "INCR", "foreign")
	neighbour.expect(null, "GET", "typed")
	neighbour.expect("+OK", "SET", "own", "v")
	w.expect("+OK", "FLUSHDB")
	w.expect(":0", "DBSIZE")
	neighbour.expect("$1\r\nv", "GET", "own")
	testenv.Equal(t, "another program's key", direct.Exists(context.Background(), "unrelated").Val(), 1)
}

func TestAMalformedOrOversizedFrameClosesOnlyItsOwnConnection(t *testing.T) {
	r := podtest.Start(t, podtest.Alone, "maxValueSize: 1Mi")
	bystander, auth := login(t, r), frame("AUTH", testenv.Token)
	for input, want := range map[string]string{
		"*11\r\n":            "the limit is 10 arguments",
		"*1\r\n$4097\r\n":    "the limit is 4096 bytes",
		auth + "*100001\r\n": "the limit is 100000 arguments",
		auth + "*3\r\n$3\r\nSET\r\n$99999999999\r\n":                                          "the limit is 1048576 bytes",
		auth + frame("SET", "k", strings.Repeat("x", 1<<20+1)):                                "the limit is 1048576 bytes",
		auth + frame("MULTI") + strings.Repeat(frame("ECHO", strings.Repeat("x", 1<<20)), 16): "larger than the limit",
		auth + "*x\r\n":                      "invalid multibulk length",
		auth + "*1\r\n$-1\r\n":               "invalid bulk length",
		auth + "*1\r\n:1\r\n":                "expected '$', got ':'",
		auth + "*1\r\n$1\r\nabc\r\n":         "does not end",
		strings.Repeat("x", 20<<10):          "too big inline request",
		"POST / HTTP/1.1\r\n\r\nFLUSHDB\r\n": "unknown command 'POST'",
	} {
		testenv.Contains(t, testenv.Raw(t, r.Addrs.RESP, input), want)
	}
	bystander.expect("at most 4096 bytes", "GET", strings.Repeat("k", 4097))
	bystander.expect("+OK", "SET", strings.Repeat("k", 4096), strings.Repeat("x", 1<<20))
	bystander.expect("+OK", "MULTI")
	go func() { _, _ = io.WriteString(bystander, strings.Repeat("PING\r\n", 10_001)) }()
	for range 10_000 {
		bystander.read()
	}
	testenv.Contains(t, bystander.read(), "at most 10000 commands")
}

func TestExplicitLeases(t *testing.T) {
	withRedis, _ := composites(t, 2)
	for _, replicas := range [][]podtest.Replica{withRedis, memories(t, 2)} {
		a, b := login(t, replicas[0]), login(t, replicas[1])
		token := func(reply string) string { return strings.Split(reply, "\r\n")[3] }
		revoked := token(a.do("LEASE.GET", "k"))
		b.expect(":0", "DEL", "k")
		a.expect("-LEASELOST", "LEASE.SET", "k", revoked, "old")
		b.expect(null, "GET", "k")

		released := token(a.do("LEASE.GET", "k"))
		b.send("LEASE.GET", "k")
		podtest.AwaitWaiters(t, 1, replicas...)
		a.expect("+OK", "LEASE.RENEW", "k", released)
		a.expect("+OK", "LEASE.RELEASE", "k", released)
		inherited := token(b.read())
		a.send("LEASE.GET", "k")
		podtest.AwaitWaiters(t, 1, replicas...)
		b.expect("+OK", "LEASE.SET", "k", inherited, "v", "EX", "600")
		testenv.Equal(t, "the waiter's reply", a.read(), "*2\r\n$1\r\nv\r\n"+null)
	}
}

func TestUnderImplicitLeases300UnmodifiedClientsComputeOnce(t *testing.T) {
	const clients, spec = 300, "herd: {implicitLeases: true, leaseTTL: 10m}"
	withRedis, plain := composites(t, 3, spec)
	computing := func(connect func(i int) *wire, allHaveAsked func()) (computed int) {
		missed := make(chan struct{}, clients)
		var conns []*wire
		for i := range clients {
			conns = append(conns, connect(i))
		}
		wait := testenv.Concurrently(clients, func(i int) string {
			reply := conns[i].do("GET", "report")
			if reply == null {
				missed <- struct{}{}
			}
			return reply
		})
		<-missed
		allHaveAsked()
		connect(1).expect("+OK", "SET", "report", "done")
		replies := strings.Join(wait(), "")
		testenv.Equal(t, "answers", strings.Count(replies, null)+strings.Count(replies, "done"), clients)
		return strings.Count(replies, null)
	}
	for _, replicas := range [][]podtest.Replica{withRedis, memories(t, 3, spec)} {
		testenv.Equal(t, "clients that compute", computing(func(i int) *wire {
			return login(t, replicas[i%3])
		}, func() { podtest.AwaitWaiters(t, clients-1, replicas...) }), 1)
	}
	testenv.Equal(t, "clients that compute on plain Redis", computing(func(int) *wire {
		return dial(t, plain.Addr)
	}, func() {
		admin := plain.Client(t)
		testenv.Eventually(t, "every GET", func() bool {
			return strings.Count(admin.ClientList(context.Background()).Val(), " cmd=get ") == clients
		})
	}), clients)
}

func TestAConnectionNeverWaitsOnItself(t *testing.T) {
	replicas, _ := composites(t, 2, "herd: {implicitLeases: true, leaseTTL: 10m}")
	a, b := login(t, replicas[0]), login(t, replicas[1])
	a.expect(null, "GET", "x")
	a.expect(null, "GET", "x")
	b.expect(null, "GET", "y")
	// Each owes the other a value, which it sends only after this reply.
	a.expect(null, "GET", "y")
	b.expect(null, "GET", "x")

	// Once its debt is paid, on whatever connection, it waits again.
	login(t, replicas[1]).expect("+OK", "SET", "x", "1")
	a.send("GET", "y")
	podtest.AwaitWaiters(t, 1, replicas...)
	b.expect("+OK", "SET", "y", "2")
	testenv.Equal(t, "the waiter's reply", a.read(), "$1\r\n2\r\n")
}

func TestAKeyThatIsNeverSetSlowsOneReadOnly(t *testing.T) {
	replicas, _ := composites(t, 1, "herd: {implicitLeases: true, leaseTTL: 1s}")
	var clients []*wire
	for range 20 {
		clients = append(clients, login(t, replicas[0]))
	}
	clients[0].expect(null, "GET", "never")
	clients[1].expect(null, "GET", "never")
	waits := replicas[0].Cache.Stats().LeaseWaits
	for _, w := range clients[2:] {
		w.expect(null, "GET", "never")
	}
	testenv.Equal(t, "waits", replicas[0].Cache.Stats().LeaseWaits, waits)
}

func TestAPipelineIsAnsweredInOrder(t *testing.T) {
	w := login(t, podtest.Start(t, podtest.Alone))
	var pipeline strings.Builder
	for i := range 2000 {
		pipeline.WriteString(frame("SET", "k", fmt.Sprint(i)) + frame("GET", "k"))
	}
	go func() { _, _ = io.WriteString(w, pipeline.String()) }()
	for i := range 2000 {
		testenv.Equal(t, "replies", w.read()+w.read(), "+OK\r\n"+frame(fmt.Sprint(i))[4:])
	}
}

func TestARunOfHitsMayBreakAnywhere(t *testing.T) {
	w := login(t, podtest.Start(t, podtest.Alone))
	for i := range 40 {
		w.expect("+OK", "SET", fmt.Sprint(i), strings.Repeat(fmt.Sprint(i), 50*i))
	}
	for _, other := range [][2]string{{frame("GET", "absent"), null}, {frame("PING"), "+PONG\r\n"}} {
		for run := range 41 {
			var pipeline, want, got string
			for i := range run {
				pipeline, want = pipeline+frame("GET", fmt.Sprint(i)), want+frame(strings.Repeat(fmt.Sprint(i), 50*i))[4:]
			}
			_, _ = io.WriteString(w, pipeline+other[0]+pipeline)
			for range 2*run + 1 {
				got += w.read()
			}
			testenv.Equal(t, fmt.Sprint("the replies around a run of ", run), got == want+other[1]+want, true)
		}
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	w := login(t, podtest.Start(t, podtest.Alone))
	w.expect("+OK", "SET", "k", "v")
	request, reply := []byte(frame("GET", "k")), make([]byte, len("$1\r\nv\r\n"))
	testenv.Equal(t, "allocations", testing.AllocsPerRun(1000, func() {
		_, _ = w.Write(request)
		_, _ = io.ReadFull(w, reply)
	}), 0)
	testenv.Equal(t, "the last reply", string(reply), "$1\r\nv\r\n")
}
