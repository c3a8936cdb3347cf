package cachecore_test

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/test/testenv"
)

// onCluster is memory over a Cluster, with the channel there too.
func onCluster(t testing.TB, cluster *testenv.Cluster, adjust ...func(*options)) *cache {
	client := cluster.Client(t)
	o := options{Store: twoLevels(client), Channel: channelOn(client), Codec: cachecore.Raw[string]()}
	for _, change := range adjust {
		change(&o)
	}
	c := open(t, o)
	testenv.Eventually(t, "the channel", func() bool { return c.Stats().Channel.Connected })
	return c
}

func keyOn(t testing.TB, cluster *testenv.Cluster, shard int, stem string) string {
	return strings.TrimPrefix(cluster.KeyOn(t, shard, "p:"+stem), "p:")
}

// callsOf counts one command on a server, also in scripts.
func callsOf(server *redis.Client, command string) (calls int) {
	_, _ = fmt.Sscanf(server.InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_"+command), "calls=%d", &calls)
	return calls
}

// awaitBranches returns once the caches' writes are heard on their own shards alone.
func awaitBranches(t testing.TB, cluster *testenv.Cluster, caches ...*cache) {
	listener := cluster.Client(t).Subscribe(ctx, "news")
	defer func() { _ = listener.Close() }()
	_, err := listener.Receive(ctx)
	ok(t, err)
	home := cluster.ClientOf(t, cluster.Servers[cluster.ShardOf(t, "news")])
	for _, c := range caches {
		testenv.Eventually(t, "messages to leave the channel's shard", func() bool {
			ok(t, c.Invalidate(ctx, "probe"))
			ok(t, home.Publish(ctx, "news", "end").Err())
			for alone := true; ; alone = false {
				m, err := listener.ReceiveMessage(ctx)
				ok(t, err)
				if m.Payload == "end" {
					return alone
				}
			}
		})
	}
}

func isInMemory(c *cache, key string) bool {
	_, found := c.Peek(key)
	return found
}

func TestAShardThatIsDownTakesAwayOnlyItsOwnKeys(t *testing.T) {
	const staleness = time.Second
	for name, c := range map[string]struct {
		holding string
		signal  syscall.Signal
	}{
		"the channel's, killed": {"news", syscall.SIGKILL}, "the channel's, frozen": {"news", syscall.SIGSTOP},
		"the ledger's, killed": {"p#tags", syscall.SIGKILL}, "the ledger's, frozen": {"p#tags", syscall.SIGSTOP},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := testenv.StartCluster(t, "--cluster-node-timeout", "120000")
			brief := func(o *options) { o.Channel.MaxStaleness = staleness }
			a, b := onCluster(t, cluster, brief), onCluster(t, cluster, brief)
			awaitBranches(t, cluster, a, b)
			down := cluster.ShardOf(t, c.holding)
			up := (down + 1) % 3
			lost, kept, bare := keyOn(t, cluster, down, "lost"), keyOn(t, cluster, up, "kept"), keyOn(t, cluster, up, "bare")
			written, purged, loaded := keyOn(t, cluster, up, "w"), keyOn(t, cluster, up, "p"), keyOn(t, cluster, up, "l")
			for key, tag := range map[string]string{lost: "doomed", purged: "doomed", kept: "t", written: "t", bare: "t"} {
				ok(t, a.Set(ctx, key, "old", 0, tag))
				holds(t, b, key, "old")
			}

			cluster.Servers[down].Signal(c.signal)
			testenv.Eventually(t, "its keys to leave memory", func() bool {
				return !isInMemory(b, lost) && b.Stats().Channel.Silence > 2*staleness
			})
			testenv.Eventually(t, "a memory hit on another shard", func() bool { return isInMemory(b, kept) })
			is(t, a.Set(ctx, lost, "new", 0), cachecore.ErrUnavailable)
			ok(t, a.Set(ctx, written, "new", 0, "t"))
			holds(t, b, written, "new")
			ok(t, a.InvalidateTag(ctx, "doomed"))
			holds(t, b, purged, missing)
			yields(t, a, loaded, constant("once", "doomed"), "once")
			newcomer := onCluster(t, cluster)
			yields(t, newcomer, loaded, failing, "once")
			holds(t, newcomer, kept, "old")
			ok(t, cluster.ClientOf(t, cluster.Servers[up]).Publish(ctx, "news", bare).Err())
			testenv.Eventually(t, "a bare key to be heard", func() bool { return peek(t, b, bare) == missing })

			if c.signal == syscall.SIGSTOP {
				cluster.Servers[down].Signal(syscall.SIGCONT)
				reader := open(t, options{Store: shared(cluster.Client(t)), Codec: cachecore.Raw[string]()})
				holds(t, reader, lost, missing)
				holds(t, reader, purged, missing)
				holds(t, reader, kept, "old")
			}
		})
	}
}

func TestAFailoverVoidsOnlyTheTaggedEntriesOfItsShard(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartClusterWithReplicas(t)
	a, b := onCluster(t, cluster), onCluster(t, cluster)
	down := cluster.ShardOf(t, "p#tags")
	lost, kept := keyOn(t, cluster, down, "k"), keyOn(t, cluster, (down+1)%3, "k")
	ok(t, a.Set(ctx, kept, "v", 0, "t"))
	cluster.Servers[down].Signal(syscall.SIGSTOP) // so that no connection breaks
	cluster.AwaitPromotion(t, down)
	testenv.Eventually(t, "the new master to be used", func() bool { return a.Set(ctx, lost, "v", 0) == nil })
	holds(t, b, kept, "v")
	ok(t, a.InvalidateTag(ctx, "t"))
	holds(t, b, kept, missing)
}

func TestReplicasStayCoherentWhileTheirBranchesMove(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	a, b := onCluster(t, cluster), onCluster(t, cluster)
	awaitBranches(t, cluster, a, b)
	keys := []string{keyOn(t, cluster, 0, "k"), keyOn(t, cluster, 1, "k"), keyOn(t, cluster, 2, "k")}
	version := 0
	writeAll := func() {
		version++
		for _, key := range keys {
			ok(t, a.Set(ctx, key, strconv.Itoa(version), 0))
			holds(t, b, key, strconv.Itoa(version))
		}
	}
	writeAll()
	const anchor = 4096 // of the first shard
	migration := cluster.BeginMigration(t, cachecore.SlotTag(anchor))
	migration.Move(t, cluster.ClientOf(t, cluster.Servers[0]).ClusterGetKeysInSlot(ctx, anchor, 10).Val()...)
	writeAll()
	migration.Finish(t)
	writeAll()
	cluster.Migrate(t, "p:"+keys[1])
	writeAll()
	awaitBranches(t, cluster, a, b)
	writeAll()
	testenv.Eventually(t, "memory hits", func() bool { return peek(t, b, keys[0]) != missing && isInMemory(b, keys[0]) })
}

func TestCachesWithOtherKeysHearEachOtherOnACluster(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	a := onCluster(t, cluster)
	awaitBranches(t, cluster, a)
	stranger := onCluster(t, cluster, memoryOnly, func(o *options) { o.Channel.Group = "other" })
	testenv.Eventually(t, "the stranger to be noticed", func() bool { return a.Stats().Channel.Members == 2 })
	for _, key := range numbered(20) {
		yields(t, stranger, key, constant("old"), "old")
		ok(t, a.Set(ctx, key, "new", 0))
		holds(t, stranger, key, missing)
		ok(t, stranger.Invalidate(ctx, key))
		holds(t, a, key, missing)
	}
}

func TestAUserWhoMayNotUseShardChannelsKeepsToTheChannel(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	for _, server := range cluster.Servers {
		ok(t, server.Client(t).Do(ctx, "ACL", "SETUSER", "default", "-spublish", "-ssubscribe", "-psubscribe").Err())
	}
	var heard reports
	a, b := onCluster(t, cluster, func(o *options) { o.OnError = heard.add }), onCluster(t, cluster)
	for _, value := range []string{"old", "new"} {
		ok(t, a.Set(ctx, "k", value, 0))
		holds(t, b, "k", value)
	}
	testenv.Eventually(t, "a memory hit", func() bool { return peek(t, b, "k") == "new" && isInMemory(b, "k") })
	equal(t, "reports", heard.count(cachecore.ErrUnavailable), 1)
}

func TestARunOfWritesIsOneScriptForEachShard(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	c := open(t, options{Store: shared(cluster.Client(t))})
	keys := numbered(150)
	run := func(value string) (writes []cachecore.Write[string]) {
		for _, key := range keys {
			writes = append(writes, cachecore.Write[string]{Key: key, Value: value})
		}
		c.SetRun(ctx, writes)
		return writes
	}
	run("first")
	first := cluster.Servers[0].Client(t)
	before := callsOf(first, "evalsha")
	run("second")
	equal(t, "scripts", callsOf(first, "evalsha")-before, 1)

	// A slot that migrates refuses its keys to such a script, and must not take the others with it.
	migration := cluster.BeginMigration(t, "p:"+keys[0])
	migration.Move(t, "p:"+keys[0])
	for _, w := range run("third")[1:] {
		ok(t, w.Err)
		holds(t, c, w.Key, "third")
	}
	migration.Finish(t)

	isLost := map[string]bool{}
	for _, key := range keys {
		isLost[key] = cluster.ShardOf(t, "p:"+key) == 2
	}
	cluster.Servers[2].Kill()
	for _, w := range run("fourth") {
		equal(t, w.Key+" has failed", w.Err != nil, isLost[w.Key])
	}
}

func TestAClientFindsAClusterAgainThroughItsSeed(t *testing.T) {
	t.Parallel()
	before, after := testenv.StartCluster(t), testenv.StartCluster(t)
	var seed atomic.Pointer[string]
	seed.Store(&before.Servers[0].Addr)
	node := redisnode.Node{Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
		if address == "seed.test:6379" {
			address = *seed.Load()
		}
		return new(redisnode.Dialer).Dial(ctx, network, strings.Replace(address, "seed.test", "127.0.0.1", 1))
	}}
	o := node.Options().Cluster()
	o.Addrs, o.ClusterSlots = []string{"seed.test:6379"}, node.ClusterSlots([]string{"seed.test:6379"}, false)
	client := redis.NewClusterClient(o)
	t.Cleanup(func() { _ = client.Close() })
	c := open(t, options{Store: twoLevels(client), Channel: channelOn(client)})
	ok(t, c.Set(ctx, "k", "before", 0))

	for _, server := range before.Servers { // an address that has gone answers nothing
		server.Signal(syscall.SIGSTOP)
	}
	seed.Store(&after.Servers[0].Addr)
	testenv.Eventually(t, "a write", func() bool { return c.Set(ctx, "k", "after", 0) == nil })
	equal(t, "entries in the new Cluster", after.Client(t).Exists(ctx, "p:k").Val(), 1)
	testenv.Eventually(t, "memory hits", func() bool { return peek(t, c, "k") == "after" && isInMemory(c, "k") })
}
