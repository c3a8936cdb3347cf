package native_test

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// In a template, a capital letter alone is a key of one type, and usually has that type. k is any key,
// v a value, n a small number, and u a number that no other command has. A | parts choices.
var (
	readTemplates = strings.Split(`GET S;GET k;MGET S S k;STRLEN S;GETRANGE S 0 n;EXISTS k k;TYPE k;GETBIT S n;BITCOUNT S
LCS S S;HGET H v;HGETALL H;HMGET H v v;HLEN H;HKEYS H;HEXISTS H v;LRANGE L 0 -1;LLEN L;LINDEX L n;LPOS L v;SCARD T
SISMEMBER T n;SMEMBERS T;SINTERCARD 2 T T;SMISMEMBER T n n;ZSCORE Z v;ZRANGE Z 0 -1 WITHSCORES;ZRANK Z v
ZUNION 2 Z Z WITHSCORES;ZDIFF 2 Z Z;ZCOUNT Z -inf n;ZMSCORE Z v v;XRANGE X - +;XLEN X;XREAD STREAMS X 0;XINFO GROUPS X
PFCOUNT P;GEOPOS G v;GEODIST G v v;EXPIRETIME k;SORT_RO T BY nosort;SORT_RO L ALPHA GET s*;DBSIZE;ECHO v;PING
BITFIELD_RO S GET u4 n;OBJECT ENCODING k`, "\n")

	writeTemplates = strings.Split(`SET S v;SET S n;SET S v NX|XX|GET|KEEPTTL;MSET S v S n;MSETNX S v S v;APPEND S v
INCR S;INCRBYFLOAT S 0x1.8;GETDEL S;GETSET S v;SETRANGE S n v;SETBIT S n 1;BITOP OR S S S;GETEX S PERSIST;DEL k k
UNLINK k;RENAME k k;COPY k k REPLACE;COPY k k DB 1;MOVE k 0|1;EXPIREAT k 4102444800|4102444801|1;PERSIST k
HSET H v v;HSET H v n;HDEL H v;HINCRBY H v n;LPUSH L v v;RPUSH L v;LPOP L;RPOP L n;LMOVE L L LEFT RIGHT;LTRIM L 0 n
LMPOP 2 L L LEFT;SORT L ALPHA STORE L;SADD T n n;SREM T n;SMOVE T T n;SUNIONSTORE T T T;ZADD Z n v;ZINCRBY Z 1.5 v
ZPOPMIN Z;ZREM Z v;ZUNIONSTORE Z 2 Z Z;ZRANGESTORE Z Z 0 n;XADD X u v v;XTRIM X MAXLEN n;XGROUP CREATE X g 0 MKSTREAM
XREADGROUP GROUP g c NOACK STREAMS X >;PFADD P v;PFMERGE P P;GEOADD G n n v;BLPOP L 0.001;BZPOPMAX Z 0.001
EVAL <move> 2 S S;EVALSHA <sha> 2 S S;EVAL <undeclared> 0 n v;EVAL <fails> 1 H;EVAL_RO <types> 1 Z;FCALL bump 1 H v
SELECT 0|0|0|1|1|15|16|x;PUBLISH v v;NOSUCH v;CONFIG NOSUCH`, "\n")

	scripts = map[string]string{
		"<move>":       "local v = redis.call('GET', KEYS[1]) if v then redis.call('SET', KEYS[2], v) end return v",
		"<undeclared>": "redis.call('SELECT', ARGV[1] % 2) return redis.pcall('SET', 's' .. ARGV[1] % 2, ARGV[2])",
		"<fails>":      "redis.call('HINCRBY', KEYS[1], 'a', 1) error('after a write')",
		"<types>":      "redis.setresp(3) return {redis.call('ZRANGE', KEYS[1], 0, -1, 'WITHSCORES'), true, {double = 1.5}}",
	}
)

const library = "#!lua name=test\nredis.register_function('bump', function(k, a) " +
	"return redis.call('HINCRBY', k[1], a[1], 1) end)"

type generator struct {
	*rand.Rand
	serial int
	// reads are the latest. They are repeated, so that memory answers them unless it has heard of a change.
	reads [][]string

	// tags, on a Cluster, start the keys. own is that of the present client's transactions.
	tags          []string
	own           string
	inTransaction bool
	// unwatchAll asks for that before the next step.
	unwatchAll bool
}

var (
	// notOnACluster needs another database, or keys that it does not declare. EVAL would leave its script on one shard.
	notOnACluster = regexp.MustCompile(`^(MOVE|SELECT|COPY .* DB|SORT_RO .* GET|EVAL <undeclared>|EVAL <move>)`)
	fansOut       = regexp.MustCompile(`^(MGET|MSET|DEL|EXISTS)$`)
)

func (g *generator) template(templates []string) string {
	for {
		template := g.pick(strings.Split(strings.Join(templates, ";"), ";")...)
		if g.tags == nil || !notOnACluster.MatchString(template) && (template != "DBSIZE" || !g.inTransaction) {
			return template
		}
	}
}

// tagger returns what gives the hash tag of each key of a command.
func (g *generator) tagger(name string) func() string {
	switch {
	case g.tags == nil || g.inTransaction:
		return func() string { return g.own }
	case fansOut.MatchString(name):
		return func() string { return g.pick(g.tags...) }
	}
	tag := g.pick(g.tags...)
	return func() string { return tag }
}

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g *generator) command() []string {
	const remembered = 6
	switch choice := g.IntN(8); {
	case choice < 2:
		return g.fill(writeTemplates)
	case g.tags != nil && g.inTransaction:
		return g.fill(readTemplates)
	case choice == 2 || len(g.reads) == 0:
		g.reads = append(g.reads[max(len(g.reads)-remembered, 0):], g.fill(readTemplates))
		return g.reads[len(g.reads)-1]
	default:
		return g.reads[g.IntN(len(g.reads))]
	}
}

func (g *generator) fill(templates []string) []string {
	args := words(g.template(templates))
	tag := g.tagger(args[0])
	for i := 1; i < len(args); i++ {
		switch arg := g.pick(strings.Split(args[i], "|")...); {
		case arg == "k" || len(arg) == 1 && strings.ContainsAny(arg, "SHLTZXPG") && g.IntN(30) == 0:
			args[i] = tag() + g.pick("s0", "s1", "h0", "l0", "t0", "z0", "x0", "", "\xffd1:s0", "\xff", "a\r\nb")
		case len(arg) == 1 && strings.ContainsAny(arg, "SHLTZXPG"):
			args[i] = tag() + strings.ToLower(arg) + g.pick("0", "1")
		case arg == "v":
			args[i] = g.pick("a", "b", "0", "", "\r\n\xff")
		case arg == "n":
			args[i] = fmt.Sprint(g.IntN(5))
		case arg == "u":
			g.serial++
			args[i] = fmt.Sprint(g.serial)
		case arg == "<sha>":
			args[i] = fmt.Sprintf("%x", sha1.Sum([]byte(scripts["<move>"])))
		case scripts[arg] != "":
			args[i] = scripts[arg]
		default:
			args[i] = arg
		}
	}
	if g.IntN(50) == 0 && len(args) > 1 && args[0] != "BLPOP" && args[0] != "BZPOPMAX" {
		args = args[:len(args)-1]
	}
	return args
}

// pipeline may leave a WATCH open, so that other pods' writes abort the next transaction.
func (g *generator) pipeline() (commands [][]string) {
	for range 1 + g.IntN(2)*g.IntN(8) {
		switch g.IntN(60) {
		case 0, 1, 2, 3:
			g.inTransaction = true
			commands = append(commands, words("MULTI"), g.command(), g.command(), words(g.pick("EXEC", "EXEC", "DISCARD")))
			g.inTransaction = false
		case 4, 5:
			commands = append(commands, words(g.pick("WATCH "+g.own+"s0 "+g.own+"h0", "WATCH "+g.own+"l0", "UNWATCH", "EXEC")))
		case 6:
			commands = append(commands, words(g.pick("FLUSHDB", "FLUSHALL", "SCRIPT FLUSH", "PING", "PING", "PING")))
		case 7:
			commands = append(commands, []string{"SCRIPT", "LOAD", scripts["<move>"]})
		default:
			commands = append(commands, g.command())
		}
	}
	return commands
}

// queuedDBSIZE would count the channel's key, which the pod hides only outside a transaction.
var queuedDBSIZE = regexp.MustCompile(`\[MULTI\].*DBSIZE`)

func TestThreeReplicasMatchOneRedisReplyForReply(t *testing.T) {
	for seed, levels := range map[uint64]bool{1: true, 2: true, 3: false} {
		t.Run(fmt.Sprint("seed ", seed, ", memory ", levels), func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			spec := podtest.Native(server.Addr)
			if seed == 1 { // with so many writes, pods soon learn to hold nothing
				spec += ", " + holdsAll
			}
			if !levels {
				spec = "keyspace: Native, type: Redis, redis: " + podtest.External(server.Addr)
			}
			replicas := []podtest.Replica{podtest.Start(t, spec), podtest.Start(t, spec), podtest.Start(t, spec)}
			podtest.AwaitJoined(t, replicas...)
			compareWithOneRedis(t, replicas, &generator{Rand: rand.New(rand.NewPCG(seed, 0))}, func(int) {})
			if hits := replicas[0].Stats().Levels[0].Hits; seed == 1 && hits < 50 {
				t.Fatalf("memory answered only %d reads, so little of it was compared", hits)
			}
		})
	}
}

func TestThreeReplicasOnThreeShardsMatchOneRedisReplyForReply(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	g := &generator{Rand: rand.New(rand.NewPCG(4, 0))}
	for shard := range cluster.Servers {
		g.tags = append(g.tags, "{"+cluster.KeyOn(t, shard, "tag")+"}")
	}
	replicas := podtest.StartNativeOn(t, cluster, 3, holdsAll)
	compareWithOneRedis(t, replicas, g, func(step int) {
		if step >= 3000 && step%200 == 0 {
			// A WATCH whose slot moves fails its transaction, which one Redis would run.
			g.unwatchAll = true
			cluster.Migrate(t, g.pick(g.tags...))
		}
	})
	if hits := replicas[0].Stats().Levels[0].Hits; hits < 50 {
		t.Fatalf("memory answered only %d reads, so little of it was compared", hits)
	}
}

func compareWithOneRedis(t *testing.T, replicas []podtest.Replica, g *generator, beforeStep func(step int)) {
	reference := testenv.StartRedis(t)
	var ours, theirs []*podtest.Conn
	onAll := func(part string, args ...string) {
		for _, c := range slices.Concat(ours, theirs) {
			c.Expect(part, args...)
		}
	}
	for i := range 6 {
		ours, theirs = append(ours, podtest.Login(t, replicas[i%3])), append(theirs, podtest.Dial(t, reference.Addr))
		ours[i].Expect("proto", "HELLO", fmt.Sprint(2+i%2))
		theirs[i].Expect("proto", "HELLO", fmt.Sprint(2+i%2))
	}
	onAll("test", "FUNCTION", "LOAD", "REPLACE", library)
	for step := range 4000 {
		beforeStep(step)
		if g.unwatchAll {
			g.unwatchAll = false
			onAll("+OK", "UNWATCH")
		}
		client := g.IntN(len(ours))
		if g.tags != nil {
			g.own = g.tags[client/2]
		}
		commands := g.pipeline()
		if queuedDBSIZE.MatchString(strings.ReplaceAll(fmt.Sprint(commands), "\n", "")) {
			continue
		}
		ours[client].SendAll(commands...)
		theirs[client].SendAll(commands...)
		for _, args := range commands {
			got, want := podtest.Reworded(ours[client].Reply()), podtest.Reworded(theirs[client].Reply())
			if got != want {
				t.Fatalf("step %d, %q of %q: got %q, and Redis says %q", step, args, commands, got, want)
			}
		}
	}
}
