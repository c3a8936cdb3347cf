package native_test

import (
	"crypto/sha1"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// sharded is two pods on a Cluster, with a client each, and a key on each shard.
type sharded struct {
	*testenv.Cluster
	replicas []podtest.Replica
	a, b     *podtest.Conn
	keys     [3]string
}

func onCluster(t *testing.T, cluster *testenv.Cluster, spec ...string) *sharded {
	s := &sharded{Cluster: cluster, replicas: podtest.StartNativeOn(t, cluster, 2, spec...)}
	s.a, s.b = podtest.Login(t, s.replicas[0]), podtest.Login(t, s.replicas[1])
	for shard := range s.keys {
		s.keys[shard] = cluster.KeyOn(t, shard, "k")
	}
	return s
}

func (s *sharded) client(t *testing.T, replica int) *redis.Client {
	client := redis.NewClient(&redis.Options{
		Addr: s.replicas[replica].Addrs.RESP, Password: testenv.Token, MaxRetries: -1, ReadTimeout: testenv.Patience,
	})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// awaitHeld returns once the first pod answers a read from memory.
func (s *sharded) awaitHeld(t *testing.T, read ...string) {
	t.Helper()
	testenv.Eventually(t, "a read from memory", func() bool {
		before := s.replicas[0].Stats().Hits
		s.a.Do(read...)
		return s.replicas[0].Stats().Hits > before
	})
}

func digestOf(source string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(source))) }

func TestAStandaloneClientUsesTheWholeCluster(t *testing.T) {
	t.Parallel()
	s := onCluster(t, testenv.StartCluster(t), holdsAll)
	a, b, k := s.a, s.b, s.keys
	step := func(name string, test func(t *testing.T)) {
		a.Expect("+OK", "FLUSHALL")
		test(t)
		t.Log("passed:", name)
	}
	step("many keys", func(t *testing.T) {
		client, names, pairs := s.client(t, 0), []string{}, []string{}
		for i := range 20_000 {
			names, pairs = append(names, fmt.Sprint("key:", i)), append(pairs, fmt.Sprint("key:", i), fmt.Sprint(i))
		}
		testenv.OK(t, client.MSet(ctx, pairs).Err())
		for i, value := range client.MGet(ctx, names...).Val() {
			testenv.Equal(t, "a value", value.(string), fmt.Sprint(i))
		}
		b.Expect("+OK", "CLIENT", "SETNAME", "worker") // which the pods keep in a key
		a.Expect(":20000\r", "DBSIZE")
		testenv.Equal(t, "the keys", len(client.Keys(ctx, "*").Val()), len(names))
		// Each page comes from the other pod.
		scanned, other := map[string]bool{}, s.client(t, 1)
		for cursor, begun := uint64(0), false; cursor != 0 || !begun; client, other, begun = other, client, true {
			page, next, err := client.Scan(ctx, cursor, "", 1000).Result()
			testenv.OK(t, err)
			for _, key := range page {
				testenv.Equal(t, "a repeat of "+key, scanned[key], false)
				scanned[key] = true
			}
			cursor = next
		}
		testenv.Equal(t, "the keys scanned", len(scanned), len(names))
		testenv.Contains(t, a.Do("INFO"), "_mode:standalone", "cluster_enabled:0", "db0:keys=200")
		testenv.Equal(t, "the keys deleted", client.Del(ctx, names[1:]...).Val(), int64(len(names)-1))
		a.Expect(bulk(names[0]), "RANDOMKEY")
	})
	step("large values stream in order", func(t *testing.T) {
		var gets [][]string
		for shard, key := range k {
			testenv.OK(t, s.Client(t).Set(ctx, key, strings.Repeat(fmt.Sprint(shard), 40<<20), 0).Err())
			gets = append(gets, []string{"GET", key})
		}
		slices.Reverse(gets)
		a.SendAll(gets...)
		for shard := range slices.Backward(k[:]) {
			testenv.Equal(t, "a whole value", a.Reply() == bulk(strings.Repeat(fmt.Sprint(shard), 40<<20)), true)
		}
		a.Expect("ask for fewer keys at once", "MGET", k[0], k[1], k[2])
		a.Expect("+PONG", "PING")
	})
	step("what cannot be atomic is refused", func(t *testing.T) {
		for _, args := range [][]string{
			{"RENAME", k[0], k[1]}, {"MSETNX", k[0], "v", k[1], "v"}, {"BLPOP", k[0], k[1], "1"},
			{"EVAL", "return 1", "2", k[0], k[1]},
		} {
			testenv.Contains(t, a.Do(args...), "-CROSSSLOT", "same {hash tag}")
		}
		a.SendAll(words("MULTI"), []string{"SET", k[0], "v"}, []string{"SET", k[1], "v"}, words("EXEC"))
		testenv.Contains(t, a.Reply()+a.Reply()+a.Reply()+a.Reply(), "+QUEUED\r\n+QUEUED\r\n-CROSSSLOT",
			"a transaction is atomic")
		a.SendAll(words("MULTI"), []string{"SET", k[0], "v"}, words("FLUSHDB"), words("EXEC"))
		testenv.Contains(t, a.Reply()+a.Reply()+a.Reply()+a.Reply(), "-EXECABORT", "'flushdb' covers all shards")
		a.Expect(":0", "DBSIZE")
		a.Expect("has only database 0", "SELECT", "1")
		a.Expect("+OK", "SELECT", "0")
	})
	step("scripts", func(t *testing.T) {
		const source = "return redis.call('INCR', KEYS[1])"
		a.Expect(":1", "EVAL", source, "1", k[0])
		a.Expect(":1", "EVALSHA", digestOf(source), "1", k[1])
		b.Expect("+OK", "SCRIPT", "FLUSH")
		a.Expect("NOSCRIPT", "EVALSHA", digestOf(source), "1", k[2])
		b.Expect(digestOf(source), "SCRIPT", "LOAD", source)
		a.Expect(":1", "EVALSHA", digestOf(source), "1", k[2])
		a.Expect(":0", "WAIT", "0", "1")
	})
	step("a script's error is no redirect", func(t *testing.T) {
		for i, code := range []string{"MOVED 1 " + s.Servers[0].Addr, "ASK 1 " + s.Servers[0].Addr, "TRYAGAIN later"} {
			a.Expect("-"+code, "EVAL", "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])", "1", k[1], code)
			a.Expect(bulk(fmt.Sprint(i+1)), "GET", k[1])
		}
	})
	step("blocking", func(t *testing.T) {
		a.Send("BLPOP", k[2], "0")
		awaitBlocked(t, s.ClientOf(t, s.Servers[2]), 1)
		b.Expect(":1", "RPUSH", k[2], "job")
		testenv.Contains(t, a.Reply(), "job")
	})
	step("messages and events", func(t *testing.T) {
		listener := podtest.Login(t, s.replicas[0])
		for _, server := range s.Servers {
			testenv.OK(t, s.ClientOf(t, server).ConfigSet(ctx, "notify-keyspace-events", "E$").Err())
		}
		listener.Expect(":1", "PSUBSCRIBE", "*")
		listener.Send("SSUBSCRIBE", k[0], k[2])
		testenv.Contains(t, listener.Reply()+listener.Reply(), k[0]+"\r\n:1", k[2]+"\r\n:2")
		for _, key := range k {
			b.Expect(":1", "PUBLISH", "news", key)
			testenv.Equal(t, "a message", listener.Reply(), podtest.Frame("pmessage", "*", "news", key))
			b.Expect("+OK", "SET", key, "v")
			testenv.Equal(t, "an event", listener.Reply(), podtest.Frame("pmessage", "*", "__keyevent@0__:set", key))
		}
		b.Expect(":1", "SPUBLISH", k[2], "hello")
		testenv.Equal(t, "a shard's message", listener.Reply(), podtest.Frame("smessage", k[2], "hello"))
		listener.Expect(":0", "PUNSUBSCRIBE")
		listener.Send("SUNSUBSCRIBE")
		testenv.Contains(t, listener.Reply()+listener.Reply(), ":1", ":0")
		listener.Expect("+PONG", "PING")
	})
	step("tracking", func(t *testing.T) {
		for _, mode := range [][]string{{}, {"BCAST"}, {"NOLOOP"}} {
			tracker := podtest.Login(t, s.replicas[0])
			tracker.Expect("proto", "HELLO", "3")
			tracker.Expect("+OK", append(words("CLIENT TRACKING ON"), mode...)...)
			for _, key := range k {
				tracker.Do("GET", key)
				b.Expect("+OK", "SET", key, "v")
				testenv.Equal(t, fmt.Sprint("a push with ", mode), tracker.Reply(), ">2\r\n"+bulk("invalidate")+podtest.Frame(key))
			}
			testenv.OK(t, tracker.Close())
		}
	})
	step("leases and the key API", func(t *testing.T) {
		tokenOf := func(key string) string { return strings.Fields(a.Do("LEASE.GET", key))[3] }
		for _, key := range k {
			token := tokenOf(key)
			b.Expect(":0", "DEL", k[0]+"other", key)
			a.Expect("LEASELOST", "LEASE.SET", key, token, "old")
			a.Expect("+OK", "LEASE.SET", key, tokenOf(key), "new")
			testenv.Equal(t, "the value", s.replicas[1].Call(http.MethodGet, "/v1/keys/"+key, "").Body, "new")
		}
		s.replicas[1].Call(http.MethodPost, "/v1/invalidate", fmt.Sprintf(`{"keys": [%q, %q]}`, k[0], k[1]))
		a.Expect(":1\r", "EXISTS", k[0], k[1], k[2])
		s.replicas[1].Call(http.MethodPost, "/v1/invalidate", `{"all": true}`)
		a.Expect(null, "GET", k[2])
	})
	step("a new pod starts warm", func(t *testing.T) {
		for _, key := range k {
			s.awaitHeld(t, "GET", key)
		}
		config := podtest.Config(t, testenv.Tier("t", holdsAll, podtest.NativeOnCluster(s.Addrs()...)))
		config.Plan.WarmStart.Peers = []string{s.replicas[0].Addrs.API}
		r := podtest.Run(t, config)
		testenv.AwaitReady(t, r.Addrs.Metrics)
		testenv.Equal(t, "the entries copied", r.WarmStart().Entries, len(k))
	})
}

// Redis announces nothing to a pod that holds an absent key of a slot which moves.
func TestAWriteIsReadEverywhereRightAfterItsSlotHasMoved(t *testing.T) {
	t.Parallel()
	s := onCluster(t, testenv.StartCluster(t), holdsAll)
	for shard, move := range []func(key string){
		func(key string) { s.Migrate(t, key) },
		func(key string) { s.MigrateAtomically(t, key) },
		func(key string) { s.BeginMigration(t, key) },
	} {
		key := s.keys[shard]
		s.awaitHeld(t, "GET", key)
		move(key)
		s.b.Expect("+OK", "SET", key, "new")
		s.a.Expect(bulk("new"), "GET", key)
	}
	// A direct write is seen once the pod has asked for the slots again.
	key := s.KeyOn(t, 0, "direct")
	s.awaitHeld(t, "GET", key)
	s.Migrate(t, key)
	testenv.OK(t, s.Client(t).Set(ctx, key, "new", 0).Err())
	testenv.Eventually(t, "the direct write", func() bool { return s.a.Do("GET", key) == bulk("new") })
	s.awaitHeld(t, "GET", key)
}

func TestASlotThatMovesTakesNoCopyOrLeaseOfAnotherAlong(t *testing.T) {
	t.Parallel()
	s := onCluster(t, testenv.StartCluster(t), holdsAll, "herd: {leaseTTL: 1m}")
	moves, stays, leased := s.keys[0], s.KeyOn(t, 0, "stays"), s.KeyOn(t, 0, "leased")
	s.awaitHeld(t, "GET", moves)
	s.awaitHeld(t, "GET", stays)
	token := strings.Fields(s.a.Do("LEASE.GET", leased))[3]
	s.Migrate(t, moves)
	testenv.OK(t, s.Client(t).Set(ctx, moves, "new", 0).Err())
	testenv.Eventually(t, "the pod to know of the move", func() bool { return s.a.Do("GET", moves) == bulk("new") })
	before := s.replicas[0].Stats().Hits
	s.a.Expect(null, "GET", stays)
	testenv.Equal(t, "the hits", s.replicas[0].Stats().Hits, before+1)
	s.a.Expect("+OK", "LEASE.SET", leased, token, "v")
}

func TestEveryKindOfCommandWorksWhileItsSlotIsHalfMoved(t *testing.T) {
	t.Parallel()
	s := onCluster(t, testenv.StartCluster(t), holdsAll)
	a, b, tag := s.a, s.b, "{"+s.keys[0]+"}"
	stays, moved, list := tag+"stays", tag+"moved", tag+"list"
	a.Expect("+OK", "MSET", stays, "1", moved, "1")
	s.awaitHeld(t, "GET", moved)
	watcher := podtest.Login(t, s.replicas[0])
	watcher.Expect("+OK", "WATCH", moved)
	migration := s.BeginMigration(t, tag)
	migration.Move(t, moved)

	watcher.SendAll(words("MULTI"), []string{"INCR", moved}, words("EXEC"))
	testenv.Equal(t, "a transaction whose key has moved", watcher.Reply()+watcher.Reply()+watcher.Reply(),
		"+OK\r\n+QUEUED\r\n*-1\r\n")
	b.SendAll([]string{"INCR", moved}, []string{"INCR", stays}, []string{"GET", moved}, []string{"GET", s.keys[1]})
	testenv.Equal(t, "a pipeline", b.Reply()+b.Reply()+b.Reply()+b.Reply(), ":2\r\n:2\r\n"+bulk("2")+null)
	a.Expect(bulk("2"), "GET", moved)
	watcher.SendAll([]string{"WATCH", moved}, words("MULTI"), []string{"INCR", moved}, words("EXEC"))
	testenv.Contains(t, watcher.Reply()+watcher.Reply()+watcher.Reply()+watcher.Reply(), "*1\r\n:3")
	b.Expect(":4", "EVAL", "return redis.call('INCR', KEYS[1])", "1", moved)
	testenv.Equal(t, "a PUT", s.replicas[1].Call(http.MethodPut, "/v1/keys/"+tag+"api", "v").Status/100, 2)
	testenv.Equal(t, "a GET", s.replicas[0].Call(http.MethodGet, "/v1/keys/"+tag+"api", "").Body, "v")
	a.Send("BLPOP", list, "0")
	awaitBlocked(t, s.ClientOf(t, s.Servers[migration.To]), 1)
	b.Expect(":1", "RPUSH", list, "job")
	testenv.Contains(t, a.Reply(), "job")

	// The keys of this one are on two shards. It waits for the move, and the next one does not overtake it.
	a.SendAll([]string{"MSET", stays, "first", moved, "first"}, []string{"SET", stays, "second"})
	source := s.ClientOf(t, s.Servers[migration.From])
	testenv.Eventually(t, "the command to be turned away", func() bool {
		return strings.Contains(source.Info(ctx, "errorstats").Val(), "TRYAGAIN")
	})
	migration.Finish(t)
	testenv.Equal(t, "the replies", a.Reply()+a.Reply(), "+OK\r\n+OK\r\n")
	b.Expect(podtest.Frame("second", "first"), "MGET", stays, moved)
}

// homeOf returns a key in the slot of a shard's channel.
func (s *sharded) homeOf(t *testing.T, shard int) string {
	names := s.ClientOf(t, s.Servers[shard]).PubSubShardChannels(ctx, "cachetier#native#shard{*}").Val()
	testenv.Equal(t, "the shard's channels", len(names), 1)
	return names[0]
}

func TestNoReadIsStaleAndNothingFailsWhenAChannelsOwnSlotMoves(t *testing.T) {
	t.Parallel()
	s := onCluster(t, testenv.StartCluster(t), holdsAll)
	blocked, listener := podtest.Login(t, s.replicas[0]), podtest.Login(t, s.replicas[0])
	listener.Expect(":1", "SUBSCRIBE", "news")
	list := s.KeyOn(t, 0, "list")
	blocked.Send("BLPOP", list, "0")
	awaitBlocked(t, s.ClientOf(t, s.Servers[0]), 1)
	written := 0
	writeAndRead := func() {
		for _, key := range s.keys {
			written++
			s.b.Expect("+OK", "SET", key, fmt.Sprint(written))
			s.a.Expect(bulk(fmt.Sprint(written)), "GET", key)
		}
	}
	for shard, move := range []func(key string){
		func(key string) { s.MigrateAtomically(t, key) }, func(key string) { s.Migrate(t, key) },
	} {
		for _, key := range s.keys {
			s.awaitHeld(t, "GET", key)
		}
		testenv.Eventually(t, "the former channels to close", func() bool {
			writeAndRead()
			return len(s.ClientOf(t, s.Servers[shard]).PubSubShardChannels(ctx, "cachetier#native#shard{*}").Val()) == 1
		})
		move(s.homeOf(t, shard))
		writeAndRead()
	}
	testenv.Eventually(t, "the former channels' keys to go", func() bool {
		writeAndRead()
		return s.a.Do("DBSIZE") == ":3\r\n"
	})
	s.b.Expect(":1", "RPUSH", list, "job")
	testenv.Contains(t, blocked.Reply(), "job")
	s.b.Expect(":", "PUBLISH", "news", "hello")
	testenv.Contains(t, listener.Reply(), "hello")
}

func TestAShardThatIsDownTakesAwayOnlyItsOwnKeysUntilItsReplicaTakesOver(t *testing.T) {
	t.Parallel()
	// Otherwise a pod that has yet to find the new master may answer from its memory for five seconds.
	s := onCluster(t, testenv.StartClusterWithReplicas(t), holdsAll, "invalidation: {maxStaleness: 0s}")
	a, b, k := s.a, s.b, s.keys
	for _, key := range k {
		b.Expect("+OK", "SET", key, "old")
		s.awaitHeld(t, "GET", key)
	}
	b.Expect(":1", "WAIT", "1", "0")
	s.Servers[0].Kill()
	b.Expect("unavailable", "SET", k[0], "lost")
	b.Expect("unavailable", "MSET", k[0], "lost", k[1], "old")
	b.Expect("+OK", "SET", k[1], "new")
	a.Expect(bulk("new"), "GET", k[1])
	s.awaitHeld(t, "GET", k[1])
	s.AwaitPromotion(t, 0)
	testenv.Eventually(t, "a write on the new master", func() bool { return b.Do("APPEND", k[0], "er") == ":5\r\n" })
	a.Expect(bulk("older"), "GET", k[0])
	s.awaitHeld(t, "GET", k[0])

	// After a planned failover, the old master redirects.
	s.Rejoin(t, 0)
	testenv.OK(t, s.ClientOf(t, s.Replicas[0]).ClusterFailover(ctx).Err())
	s.AwaitPromotion(t, 0)
	b.Expect("+OK", "SET", k[0], "newest")
	a.Expect(bulk("newest"), "GET", k[0])
}

func TestAReadFromOneShardsMemoryIsNotBehindWhatAnotherHasShown(t *testing.T) {
	t.Parallel()
	s := onCluster(t, testenv.StartCluster(t), holdsAll)
	direct, data, flag := s.Client(t), s.keys[0], s.keys[1]
	for i := range 300 {
		s.a.Do("GET", data)
		written := make(chan struct{})
		go func() {
			defer close(written)
			direct.Set(ctx, data, i, 0)
			direct.Set(ctx, flag, i, 0)
		}()
		testenv.Eventually(t, "the flag", func() bool { return s.a.Do("GET", flag) == bulk(fmt.Sprint(i)) })
		s.a.Expect(bulk(fmt.Sprint(i)), "GET", data)
		<-written
	}
	// Whatever the timing, the pod has to ask.
	first := s.ClientOf(t, s.Servers[0])
	testenv.Eventually(t, "a PING before the read", func() bool {
		s.awaitHeld(t, "GET", data)
		before := calls(first, "ping")
		for range 50 {
			s.a.Do("TTL", flag)
			s.a.Do("GET", data)
		}
		return calls(first, "ping") >= before+40
	})
}

func TestOnAClusterOneClientComputesWhatManyMissAndMemoryKeepsToItsBound(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	spec := strings.Replace(podtest.NativeOnCluster(cluster.Addrs()[0]), "memory: {}", "memory: {maxSize: 3Mi}", 1)
	r := podtest.Start(t, spec, holdsAll, "herd: {implicitLeases: true, leaseTTL: 30s}")
	first, second := podtest.Login(t, r), podtest.Login(t, r)
	first.Expect(null, "GET", "page")
	second.Send("GET", "page")
	podtest.AwaitWaiters(t, 1, r)
	first.Expect("+OK", "SET", "page", "v")
	testenv.Equal(t, "what the second client has waited for", second.Reply(), bulk("v"))

	for i := range 400 {
		first.Expect("+OK", "SET", fmt.Sprint("large:", i), strings.Repeat("v", 32<<10))
		first.Do("GET", fmt.Sprint("large:", i))
	}
	testenv.Eventually(t, "the three shards to fill one memory", func() bool {
		bytes := r.Stats().Levels[0].Bytes
		return bytes > 2<<20 && bytes <= 3<<20
	})
}

func TestTheLeastACLServesAClusterOverTLS(t *testing.T) {
	t.Parallel()
	certificate := testenv.NewCertificate(t, "redis")
	cluster := testenv.StartCluster(testenv.OverTLS(t, certificate), "--requirepass", "admin")
	for _, server := range cluster.Servers {
		var rules []any
		for _, rule := range words("ACL SETUSER cachetier on >secret ~app:* ~cachetier#native* &cachetier#native* " +
			"+@read +@write +@scripting +@transaction +@pubsub +@blocking +@connection " +
			"-@admin -migrate -swapdb -restore-asking +acl|getuser +time +info +config|get +cluster|nodes +cluster|slots") {
			rules = append(rules, rule)
		}
		testenv.OK(t, cluster.ClientOf(t, server).Do(ctx, rules...).Err())
	}
	spec := strings.Replace(podtest.NativeOnCluster(cluster.Addrs()...), "mode: Cluster",
		"mode: Cluster, tls: {caSecretRef: {name: ca}}, credentialsSecretRef: {name: login}", 1)
	manifests := testenv.Tier("t", spec) + testenv.Secret("ca", "ca.crt", certificate.Cert) +
		testenv.Secret("login", "username", "cachetier", "password", "secret")
	s := &sharded{Cluster: cluster, replicas: []podtest.Replica{podtest.StartFrom(t, manifests)}}
	s.a = podtest.Login(t, s.replicas[0])
	for shard := range cluster.Servers {
		key := cluster.KeyOn(t, shard, "app:")
		s.a.Expect("+OK", "LEASE.SET", key, strings.Fields(s.a.Do("LEASE.GET", key))[3], "v")
		s.awaitHeld(t, "GET", key)
	}
	s.a.Expect(":3\r", "DBSIZE")
	s.a.Expect("NOPERM", "MGET", "app:0", "another")
}
