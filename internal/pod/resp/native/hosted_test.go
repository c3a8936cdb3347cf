package native_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// renaming stands for a service that lacks a word of the protocol, by spelling it differently to Redis.
func renaming(t *testing.T, addr, word string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.OK(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	forward := func(client net.Conn) {
		defer func() { _ = client.Close() }()
		server, err := net.Dial("tcp", addr)
		if err != nil {
			return
		}
		defer func() { _ = server.Close() }()
		go func() { _, _ = io.Copy(client, server); _ = client.Close() }()
		for buffer := make([]byte, 1<<20); err == nil; {
			var n int
			n, err = client.Read(buffer)
			_, _ = server.Write(bytes.ReplaceAll(buffer[:n], []byte(word), bytes.Repeat([]byte("x"), len(word))))
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go forward(client)
		}
	}()
	return listener.Addr().String()
}

func survey(t *testing.T, addr, user, password string) ([]upstream.Lack, error) {
	client := redis.NewClient(&redis.Options{
		Addr: addr, CredentialsProvider: func() (string, string) { return user, password },
	})
	t.Cleanup(func() { _ = client.Close() })
	return upstream.Survey(ctx, client, "cachetier#native", upstream.Single)
}

// restriction is what a service withholds: by ACL rules, by renaming a command, or by not knowing a word.
type restriction struct {
	rules, renamed, word string
	// lacks is what the tier must say that it lacks.
	lacks        string
	keepsNothing bool
}

func TestATierWorksWithoutTheCommandsThatAServiceWithholds(t *testing.T) {
	t.Parallel()
	for _, r := range []restriction{
		{rules: "-acl"}, {renamed: "ACL"}, {rules: "-select"}, {renamed: "SELECT"}, {word: "acl_check_cmd"},
		{rules: "-client|id"}, {word: "REDIRECT"}, {rules: "-time"}, {renamed: "TIME"},
		{rules: "-client|info", lacks: "CLIENT INFO"},
		{rules: "-command", lacks: "COMMAND"}, {renamed: "COMMAND", lacks: "COMMAND"},
		{rules: "-touch", lacks: "TOUCH"}, {renamed: "TOUCH", lacks: "TOUCH"},
		{renamed: "HELLO", lacks: "HELLO", keepsNothing: true},
		{rules: "-client|tracking", lacks: "CLIENT TRACKING", keepsNothing: true},
		{renamed: "CLIENT", lacks: "CLIENT TRACKING;CLIENT INFO", keepsNothing: true},
		{rules: "-@dangerous", lacks: "INFO", keepsNothing: true}, {renamed: "INFO", lacks: "INFO", keepsNothing: true},
		{renamed: "EVALSHA", lacks: "EVALSHA", keepsNothing: true},
		{rules: "-zadd", word: "acl_check_cmd", lacks: "ZADD on ~cachetier#native*", keepsNothing: true},
		{rules: "-publish", lacks: "PUBLISH on &cachetier#native*", keepsNothing: true},
	} {
		t.Run(r.rules+" "+r.renamed+" "+r.word, func(t *testing.T) {
			t.Parallel()
			r.check(t)
		})
	}
}

func (r restriction) check(t *testing.T) {
	settings := words("--user tier on >PASSWORD " + everything + " " + r.rules)
	if r.renamed != "" {
		settings = append(settings, "--rename-command", r.renamed, "")
	}
	server := testenv.StartRedis(t, settings...)
	addr := server.Addr
	if r.word != "" {
		addr = renaming(t, addr, r.word)
	}
	manifests := owned{Redis: &testenv.Redis{Addr: addr}}.manifests()
	replicas := []podtest.Replica{podtest.StartFrom(t, manifests), podtest.StartFrom(t, manifests)}
	a, b, direct := podtest.Login(t, replicas[0]), podtest.Login(t, replicas[1]), podtest.Dial(t, server.Addr)
	for i := range 20 {
		a.Expect("+OK", "EVAL", anyCommand, "0", "SET", "k", fmt.Sprint(i))
		b.Expect(bulk(fmt.Sprint(i)), "GET", "k")
	}
	a.Expect("-ERR", "EVAL", "return redis.call('SWAPDB', 0, 1)", "0")
	a.Expect("is refused", "SWAPDB", "0", "1")
	replicas[1].Call(http.MethodGet, "/v1/keys/k", "").Expect(t, 200, "19")
	if r.keepsNothing {
		direct.Expect("+OK", "SET", "k", "direct")
		b.Expect(bulk("direct"), "GET", "k")
		replicas[1].Call(http.MethodGet, "/v1/keys/k", "").Expect(t, 200, "direct")
		b.Expect(":1", "DEL", "k")
		need, _, _ := strings.Cut(r.lacks, ";")
		b.Expect(need, "LEASE.GET", "k")
		b.Expect(need, "CLIENT", "TRACKING", "ON")
	} else {
		awaitKept(t, server, b, "GET k")
		direct.Expect("+OK", "FLUSHALL")
		testenv.Eventually(t, "a direct flush", func() bool { return b.Do("GET", "k") == null })
		b.Expect("+OK", "LEASE.SET", "k", strings.Split(b.Do("LEASE.GET", "k"), "\r\n")[3], "v")
	}
	needs, err := survey(t, addr, "tier", "PASSWORD")
	testenv.OK(t, err)
	var lacks []string
	for _, need := range needs {
		if need.Loss != "" {
			lacks = append(lacks, need.Need)
		}
	}
	testenv.Equal(t, "what it lacks", strings.Join(lacks, ";"), r.lacks)
}

func TestSelectNeedsClientInfoOnlyInsideATransaction(t *testing.T) {
	t.Parallel()
	c := startOwned(t, everything+" -client|info", "--databases", "20").startPod()
	c.Expect("+OK", "WATCH", "k")
	c.Expect("+OK", "SELECT", "19")
	c.Expect("out of range", "SELECT", "20")
	c.Expect("+OK", "SET", "k", "v")
	c.SendAll(words("MULTI"), words("SELECT 0"), words("EXEC"), words("GET k"))
	testenv.Contains(t, c.Reply()+c.Reply()+c.Reply()+c.Reply(), "needs CLIENT INFO", "EXECABORT", bulk("v"))
}

func TestAServerThatNativeCannotUseIsNamedForWhatItIs(t *testing.T) {
	t.Parallel()
	for reason, addr := range map[string]string{
		"is a Cluster":    testenv.StartRedis(t, "--cluster-enabled", "yes").Addr,
		"is a Cluster; s": testenv.StartRedis(t, "--cluster-enabled", "yes", "--rename-command", "INFO", "").Addr,
		"is a Sentinel":   testenv.StartSentinel(t).Addr,
	} {
		r := podtest.Run(t, podtest.Config(t, testenv.Tier("t", podtest.Native(addr))))
		podtest.Login(t, r).Expect(reason, "GET", "k")
		testenv.Eventually(t, "the reason", func() bool {
			unsuitable, _ := errors.AsType[upstream.UnsuitableError](r.Stats().Channel.Err)
			return strings.HasPrefix(string(unsuitable), reason)
		})
	}
}

func TestNoCommandFailsAfterRedisHasClosedIdleLinksOverTLS(t *testing.T) {
	t.Parallel()
	certificate := testenv.NewCertificate(t, "redis")
	server := testenv.StartRedis(testenv.OverTLS(t, certificate))
	r := podtest.StartFrom(t, testenv.Tier("t", "keyspace: Native, type: Composite, levels: [{memory: {}}, {redis: "+
		"{external: {addresses: ['"+server.Addr+"'], tls: {caSecretRef: {name: ca}}}}}]")+
		testenv.Secret("ca", "ca.crt", certificate.Cert))
	testenv.Concurrently(20, func(int) string { return podtest.Login(t, r).Do("BLPOP", "l", "0.1") })()
	testenv.OK(t, server.Client(t).ClientKillByFilter(ctx, "TYPE", "normal").Err())
	c := podtest.Login(t, r)
	for i := range 60 {
		c.Expect(fmt.Sprint(":", i+1), "INCR", "n")
	}
}
