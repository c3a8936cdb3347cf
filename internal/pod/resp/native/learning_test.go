package native_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/tier/report"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// fleet is three pods that know of each other, with a client each.
type fleet struct {
	replicas []podtest.Replica
	clients  []*podtest.Conn
	direct   *redis.Client
	random   *rand.Rand
}

func startFleet(t *testing.T, spec ...string) fleet {
	replicas, server := podtest.StartNative(t, 3, spec...)
	f := fleet{replicas: replicas, direct: server.Client(t), random: rand.New(rand.NewPCG(1, 2))}
	for _, r := range replicas {
		f.clients = append(f.clients, podtest.Login(t, r))
	}
	awaitNoBarrier(t, replicas...)
	return f
}

// visit sends commands for random keys among a hundred, and returns the barriers and the GETs that Redis saw.
func (f fleet) visit(visits int, commands ...string) (sentBarriers uint64, gets int) {
	barriersBefore, getsBefore := barriers(f.replicas...), calls(f.direct, "get")
	for i := range visits {
		key := fmt.Sprint(f.random.IntN(100))
		for _, command := range commands {
			f.clients[i%len(f.clients)].Do(words(strings.ReplaceAll(command, "#", key))...)
		}
	}
	return barriers(f.replicas...) - barriersBefore, calls(f.direct, "get") - getsBefore
}

// learn repeats visits until they have the effect. A pod announces a decision in the background.
func (f fleet) learn(t *testing.T, what string, has func(barriers uint64, gets int) bool, commands ...string) {
	t.Helper()
	testenv.Eventually(t, what, func() bool { return has(f.visit(150, commands...)) })
}

func passes(barriers uint64, gets int) bool { return barriers == 0 && gets == 150 }
func isHeld(_ uint64, gets int) bool        { return gets == 0 }

func TestAFamilyIsHeldWhileThatPaysAndPassesWithNoBarrierWhileItDoesNot(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	f.visit(600, "SET session:# v", "SET page:# v")
	f.learn(t, "sessions to pass, and pages to be held", passes, "GET session:#", "EXPIRE session:# 99", "GET page:#")
	f.learn(t, "sessions that are only read to be held", isHeld, "GET session:#")
	sent, _ := f.visit(1, "SET session:# new")
	testenv.Equal(t, "barriers for a write to a family that is held", sent, 1)
	f.learn(t, "pages that change to pass", passes, "GET page:#", "SET page:# w")
}

func TestACopyFromBeforeAFamilyWasDroppedIsNotServedStale(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	f.visit(600, "SET item:# old", "GET item:#")
	f.clients[0].Expect("+OK", "SET", "item:1000", "old")
	testenv.Eventually(t, "a copy", func() bool {
		_, gets := f.visit(3, "GET item:1000")
		return gets == 0
	})
	f.learn(t, "the family to pass", passes, "GET item:#", "SET item:# w")
	f.clients[0].Expect("+OK", "SET", "item:1000", "new")
	for range 300 {
		for _, c := range f.clients {
			c.Expect(bulk("new"), "GET", "item:1000")
		}
	}
}

func TestPodsHoldNothingWhileScriptsCostMoreThanHitsSave(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	f.learn(t, "every read to pass", passes, "GET job:#", "EVAL return 0")
	f.learn(t, "reads to be held without the scripts", isHeld, "GET job:#")
}

func TestKeysInTheSpecOverruleWhatIsLearnt(t *testing.T) {
	t.Parallel()
	f := startFleet(t, "keys: {only: ['cat?:*'], never: ['*:secret']}")
	for _, key := range []string{"page:#", "cats:#:secret"} {
		testenv.Equal(t, key+" passes", passes(f.visit(150, "GET "+key, "SET "+key+" v")), true)
		testenv.Equal(t, key+" passes when it is only read", passes(f.visit(150, "GET "+key)), true)
	}
	f.visit(300, "GET cats:#", "SET cats:# v")
	sent, gets := f.visit(150, "SET cats:# w", "GET cats:#", "GET cats:#")
	testenv.Equal(t, "barriers for a family that does not pay", sent, 150)
	testenv.Equal(t, fmt.Sprint(gets, " of 300 GETs reach Redis"), gets < 250, true)
}

func TestAWriteDoesNotWaitForAPodThatHoldsAnotherDatabase(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	link := testenv.NewLink(t, server.Addr)
	unrelated := podtest.StartFrom(t, testenv.Tier("other", "keyspace: Native, type: Composite, levels: [{memory: {}}, "+
		"{redis: {external: {db: 2, addresses: ['"+link.Addr+"']}}}]"))
	ours := []podtest.Replica{podtest.Start(t, podtest.Native(server.Addr)), podtest.Start(t, podtest.Native(server.Addr))}
	writer, reader := podtest.Login(t, ours[0]), podtest.Login(t, ours[1])
	podtest.Login(t, unrelated).Expect(null, "GET", "k")
	reader.Expect(null, "GET", "k")
	awaitNoBarrier(t, ours...)
	link.Silence()
	admin := podtest.Dial(t, server.Addr)
	admin.Expect("+OK", "SELECT", "15")
	admin.Expect(null, "EVAL", "for _, id in ipairs(redis.call('ZRANGE', KEYS[1], 1, -1)) do "+
		"redis.call('ZADD', KEYS[1], 1e14, id) end", "1", keyspaceOf(ours[0]).OwnKeys[0]) // so that it stays a member
	expectNoWaitForARegistration(t, ours[0], func(value string) {
		writer.Expect("+OK", "SET", "k", value)
		writer.Expect(null, "EVAL", "redis.call('APPEND', 'k', 'w')", "0")
		reader.Expect(bulk(value+"w"), "GET", "k")
	})
}

func TestRedisSeesThatTheKeysWhichMemoryAnswersAreUsed(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t, "--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0", "--lfu-decay-time", "0")
	c, direct := podtest.Login(t, podtest.Start(t, podtest.Native(server.Addr))), podtest.Dial(t, server.Addr)
	for _, conn := range []*podtest.Conn{c, direct} {
		conn.Expect("+OK", "SELECT", "3")
	}
	direct.Expect("+OK", "SET", "string", "v")
	direct.Expect(":1", "HSET", "hash", "f", "v")
	for _, read := range []string{"GET string", "HGETALL hash"} {
		awaitKept(t, server, c, read)
		before := direct.Do("OBJECT", "FREQ", words(read)[1])
		testenv.Eventually(t, read+" to count as a use", func() bool {
			c.Do(words(read)...)
			return direct.Do("OBJECT", "FREQ", words(read)[1]) != before
		})
		testenv.Equal(t, read+" on Redis", calls(server.Client(t), strings.ToLower(words(read)[0])), 1)
	}
}

func TestTheFiguresTellMemorysAnswersFromRediss(t *testing.T) {
	t.Parallel()
	replicas, _ := podtest.StartNative(t, 1, "keys: {never: ['session:*']}")
	c := podtest.Login(t, replicas[0])
	for range 500 {
		c.Expect(null, "GET", "absent")
		c.Expect(null, "GET", "absent")
		c.Expect(null, "GET", "absent")
		c.Expect(null, "GET", "session:1")
	}
	r, err := report.Ask(ctx, testenv.HTTP, replicas[0].Addrs.Metrics)
	testenv.OK(t, err)
	testenv.Equal(t, "hits, loads and reads that passed",
		fmt.Sprint(r.Hits, r.MissReasons["absent"], r.MissReasons["notHeld"]), "1499 1 500")
	testenv.Equal(t, "commands", r.Commands, 2001)
	// After a reply from Redis, memory catches up before it answers.
	sent := r.RedisCommands
	testenv.Equal(t, fmt.Sprint(sent, " commands to Redis"), sent > 990 && sent < 1900, true)
	testenv.Contains(t, testenv.Request("GET", "http://"+replicas[0].Addrs.Metrics+"/metrics", "").Body,
		`cachetier_commands_total{tier="t"} 2001`, "cachetier_redis_commands_total",
		`cachetier_request_duration_seconds_count{port="resp",tier="t"} 2001`)
}

func TestAWriterDoesNotWaitOutAPodThatHasMissedItsBarrier(t *testing.T) {
	t.Parallel()
	replicas, server := podtest.StartNative(t, 2, holdsAll)
	writer, reader, direct := podtest.Login(t, replicas[0]), podtest.Login(t, replicas[1]), server.Client(t)
	reader.Expect(null, "GET", "k")
	awaitNoBarrier(t, replicas[0])
	expectNoWaitForARegistration(t, replicas[0], func(value string) {
		testenv.OK(t, direct.ClientKillByFilter(ctx, "TYPE", "pubsub").Err())
		writer.Expect("+OK", "SET", "k", value)
		reader.Expect(bulk(value), "GET", "k")
		podtest.AwaitJoined(t, replicas...)
	})
}

// expectNoWaitForARegistration tells waits of about two seconds each from those of a few round trips.
func expectNoWaitForARegistration(t *testing.T, r podtest.Replica, write func(value string)) {
	t.Helper()
	before := r.Stats().Channel
	for i := range 8 {
		write(fmt.Sprint(i))
	}
	after := r.Stats().Channel
	testenv.Equal(t, "there were barriers", after.Sent > before.Sent, true)
	mean := (after.Waited - before.Waited) / time.Duration(after.Sent-before.Sent)
	testenv.Equal(t, fmt.Sprint("a barrier took ", mean), mean < time.Second, true)
}

func TestMemoryThatIsTooSmallKeepsAnsweringAndAsksRedisLittleMore(t *testing.T) {
	t.Parallel()
	const keys, pipelines, length = 1000, 500, 16
	server, random := testenv.StartRedis(t), rand.New(rand.NewPCG(1, 2))
	direct := server.Client(t)
	r := podtest.Start(t, "keyspace: Native, type: Composite, levels: [{memory: {maxSize: 128Ki}}, {redis: "+
		podtest.External(server.Addr)+"}]")
	podtest.AwaitJoined(t, r)
	valueOf := func(key string) string { return key + strings.Repeat("v", 1000) }
	for i := range keys {
		testenv.OK(t, direct.Set(ctx, fmt.Sprint("item:", i), valueOf(fmt.Sprint("item:", i)), time.Hour).Err())
	}
	client := redis.NewClient(&redis.Options{Addr: r.Addrs.RESP, Password: testenv.Token, ReadTimeout: testenv.Patience})
	defer func() { _ = client.Close() }()
	read := func() (getsPerRead, lifetimesPerRead float64) {
		gets, lifetimes := calls(direct, "get"), calls(direct, "pttl")
		for range pipelines {
			pipe := client.Pipeline()
			for range length {
				pipe.Get(ctx, fmt.Sprint("item:", random.IntN(keys)))
			}
			replies, err := pipe.Exec(ctx)
			testenv.OK(t, err)
			for _, reply := range replies {
				testenv.Equal(t, "the value", reply.(*redis.StringCmd).Val(), valueOf(reply.Args()[1].(string)))
			}
		}
		const reads = pipelines * length
		return float64(calls(direct, "get")-gets) / reads, float64(calls(direct, "pttl")-lifetimes) / reads
	}
	read()
	gets, lifetimes := read()
	testenv.Equal(t, fmt.Sprint(gets, " GETs for each read, with room for a tenth of the keys"), gets < 0.93, true)
	testenv.Equal(t, fmt.Sprint(lifetimes, " loads for each read"), lifetimes < 0.4, true)
	for i := range 100 { // most of these pass
		result, err := r.Keys.Lookup(ctx, item.KeyIn(0, fmt.Sprint("item:", i)))
		testenv.OK(t, err)
		testenv.Equal(t, "the lifetime", result.TTL.Round(time.Hour), time.Hour)
	}
}
