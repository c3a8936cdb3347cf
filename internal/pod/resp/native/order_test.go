package native_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// The pod's line is held up, so the pod has not heard of a transaction that its client learns of in another way.
func TestAClientThatHasLearntOfAWriteSeesAllThatCameWithIt(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	r, link := behindLink(t, server, "keys: {only: ['data']}")
	c, direct := podtest.Login(t, r), podtest.Dial(t, server.Addr)
	for i, learn := range []string{
		"GET flag", "SORT_RO list ALPHA", "EVAL_RO return(redis.call('GET','flag')) 0", "RPOP list", "BRPOP list 0",
	} {
		for _, read := range []string{"GET data", "MGET data"} {
			awaitKept(t, server, c, read)
			value := fmt.Sprint(i, "-", len(read))
			resume := link.HoldReplies(podtest.Frame("data"))
			direct.SendAll(words("MULTI"), words("SET data "+value), words("SET flag "+value), words("RPUSH list "+value),
				words("EXEC"))
			for range 5 {
				direct.Reply()
			}
			stalled := keyspaceOf(r).Lines.Home.Stalled
			resumed := testenv.Concurrently(1, func(int) bool {
				defer resume()
				testenv.Eventually(t, "the line to stall", stalled)
				return true
			})
			c.Expect(bulk(value), words(learn)...)
			c.Expect(bulk(value), words(read)...)
			resumed()
			testenv.Eventually(t, "the line to go on", func() bool { return !stalled() })
		}
	}
}

func TestATransactionIsNeverSeenInHalves(t *testing.T) {
	t.Parallel()
	const rounds = 1500
	for name, write := range map[string]func(n string) [][]string{
		"MULTI": func(n string) [][]string {
			return [][]string{{"MULTI"}, {"SET", "flag", n}, {"SET", "data", n}, {"EXEC"}}
		},
		"Lua": func(n string) [][]string {
			return [][]string{{"EVAL", "redis.call('MSET', 'flag', ARGV[1], 'data', ARGV[1])", "0", n}}
		},
	} {
		replicas, server := podtest.StartNative(t, 1, holdsAll)
		writer, reader := podtest.Dial(t, server.Addr), podtest.Login(t, replicas[0])
		for n := range rounds {
			commands := write(fmt.Sprintf("%05d", n))
			reader.Do("GET", "data")
			writer.SendAll(commands...)
			if flag, data := reader.Do("GET", "flag"), reader.Do("GET", "data"); data < flag {
				t.Fatalf("%s: flag is %q, and data then %q", name, flag, data)
			}
			for range commands {
				writer.Reply()
			}
		}
	}
}

func TestAPipelinesLaterReadIsNotOlderThanItsEarlierOne(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	r, link := behindLink(t, server)
	writer, reader := podtest.Dial(t, server.Addr), podtest.Login(t, r)
	writer.Expect("+OK", "SET", "data", "old")
	awaitKept(t, server, reader, "GET data")
	reader.Expect(":0", "EXISTS", "flag")
	late := link.HoldBack(t, "flag")
	reader.SendAll(words("GET flag"), words("GET data"))
	testenv.Eventually(t, "the read to be on its way", late.Held)
	writer.Expect("+OK", "MSET", "data", "new", "flag", "set")
	late.Deliver()
	testenv.Equal(t, "the replies", reader.Reply()+reader.Reply(), bulk("set")+bulk("new"))
}

// A lease can end on a pod while its fill is past its last check. A DEL there must still stop that fill.
func TestADeleteStopsAFillWhoseLeaseThePodHasForgotten(t *testing.T) {
	t.Parallel()
	const spec = "herd: {leaseTTL: 2s}"
	server := testenv.StartRedis(t)
	filling, link := behindLink(t, server, spec)
	deleting, _ := behindLink(t, server, spec)
	testenv.Eventually(t, "the pod to know of every lease", keyspaceOf(deleting).Mirror.Leases().HeardAll)
	filler := podtest.Login(t, filling)
	token := strings.Split(filler.Do("LEASE.GET", "k"), "\r\n")[3]
	fill := link.HoldBack(t, "the old value")
	filler.Send("LEASE.SET", "k", token, "the old value")
	testenv.Eventually(t, "the fill to be on its way", fill.Held)
	keyspaceOf(deleting).Mirror.Forget()
	podtest.Login(t, deleting).Expect(":0", "DEL", "k")
	fill.Deliver()
	testenv.Contains(t, filler.Reply(), "-LEASELOST")
	filler.Expect(null, "GET", "k")
}

func TestAFillOutlastsTheDeletesOfOtherKeysOnANewPod(t *testing.T) {
	t.Parallel()
	const deletes, spec = 50, "herd: {leaseTTL: 1m}"
	server := testenv.StartRedis(t)
	filling, link := behindLink(t, server, spec)
	deleting, _ := behindLink(t, server, spec)
	filler, deleter := podtest.Login(t, filling), podtest.Login(t, deleting)
	token := strings.Split(filler.Do("LEASE.GET", "k"), "\r\n")[3]
	fill := link.HoldBack(t, "the value")
	filler.Send("LEASE.SET", "k", token, "the value")
	for range deletes {
		attempt := fill
		testenv.Eventually(t, "the fill to be on its way", attempt.Held)
		deleter.Expect(":0", "DEL", "other")
		fill = link.HoldBack(t, "the value")
		attempt.Release()
	}
	fill.Release()
	testenv.Contains(t, filler.Reply(), "+OK")
	deleter.Expect(bulk("the value"), "GET", "k")
}
