package cachecore_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestAWriteAndItsMessageTakeOneRoundTrip(t *testing.T) {
	server := testenv.StartRedis(t)
	client, other := server.Client(t), replica(t, server.Addr)
	tr := trapOn(client)
	writer := open(t, options{Store: twoLevels(client), Channel: channelOn(client), Codec: cachecore.Raw[string]()})
	for name, write := range map[string]func(value string) error{
		"Set": func(value string) error { return writer.Set(ctx, "k", value, 0) },
		"SetRun": func(value string) error {
			writes := []cachecore.Write[string]{{Key: "k", Value: value}}
			writer.SetRun(ctx, writes)
			return writes[0].Err
		},
		"Update": func(value string) error {
			return writer.Update(ctx, []string{"k"}, func(s slots) error { s["k"].Set(value, 0); return nil })
		},
	} {
		ok(t, write("old")) // which also loads the scripts
		holds(t, other, "k", "old")
		answered, letGo := tr.set(t, "write", true)
		writing := asyncErr(func() error { return write(name) })
		<-answered
		testenv.Eventually(t, "the message of a "+name+" that has made no other call", func() bool {
			return !inMemory(t, other, "old")
		})
		letGo()
		writing.returns(t, "")
		holds(t, other, "k", name)
	}
}

// A Redis that has lost the write's script runs the message behind it, and the write only when it is sent again.
func TestAMessageThatCameBeforeItsWriteIsSentAgain(t *testing.T) {
	server := testenv.StartRedis(t)
	client, other := server.Client(t), replica(t, server.Addr)
	tr := trapOn(client)
	writer := open(t, options{Store: twoLevels(client), Channel: channelOn(client), Codec: cachecore.Raw[string]()})
	ok(t, writer.Set(ctx, "k", "old", 0))
	holds(t, other, "k", "old")
	ok(t, client.ScriptFlush(ctx).Err())
	ok(t, writer.InvalidateTag(ctx, "loads the script of a message"))

	first, goOn := tr.set(t, "write", false)
	writing := asyncErr(func() error { return writer.Set(ctx, "k", "new", 0) })
	<-first
	again, letGo := tr.set(t, "write", false)
	goOn()
	<-again
	testenv.Eventually(t, "the early message", func() bool { return !inMemory(t, other, "old") })
	holds(t, other, "k", "old")
	letGo()
	writing.returns(t, "")
	holds(t, other, "k", "new")
}

func TestASetThatSharesItsRoundTripDoesNotWaitForAnothersReservation(t *testing.T) {
	replicas, keys := fleet(t, 2), numbered(10)
	rival := replicas[1]
	var waiting *call
	ok(t, whileReserved(t, replicas[0], rival, keys, func(s slots) error {
		waiting = asyncErr(func() error { return rival.Set(ctx, keys[0], "last", 0) })
		others := testenv.Concurrently(20, func(i int) error { return rival.Set(ctx, fmt.Sprint("other ", i), "v", 0) })
		ok(t, errors.Join(others()...))
		testenv.Eventually(t, "the set to wait", func() bool { return isRunning("repeatWhileReserved") })
		s[keys[0]].Set("second", 0)
		return nil
	}))
	waiting.returns(t, "")
	holds(t, replicas[0], keys[0], "last")
}

func TestOnAClusterALoneWriteTakesOneRoundTripAndFollowsItsSlot(t *testing.T) {
	cluster := testenv.StartCluster(t)
	client, tr := cluster.Client(t), &trap{}
	client.OnNewNode(func(node *redis.Client) { node.AddHook(tr) })
	other := onCluster(t, cluster)
	writer := onCluster(t, cluster, func(o *options) { o.Store, o.Channel.Client = twoLevels(client), client })
	awaitBranches(t, cluster, writer, other)
	key := keyOn(t, cluster, 1, "k")
	ok(t, writer.Set(ctx, key, "old", 0))
	holds(t, other, key, "old")
	answered, letGo := tr.set(t, "write", true)
	writing := asyncErr(func() error { return writer.Set(ctx, key, "new", 0) })
	<-answered
	testenv.Eventually(t, "the message of a write that has made no other call", func() bool {
		return !inMemory(t, other, "old")
	})
	letGo()
	writing.returns(t, "")
	holds(t, other, key, "new")

	cluster.Migrate(t, "p:"+key)
	ok(t, writer.Set(ctx, key, "moved", 0))
	holds(t, other, key, "moved")
}

func TestUpdatesThatPanicDoNotUseUpTheRoomForMessages(t *testing.T) {
	c, key := replica(t, testenv.StartRedis(t).Addr), strings.Repeat("k", 1000)
	for range 4000 {
		func() {
			defer func() { equal(t, "the panic", recover(), any(errOrigin)) }()
			ok(t, c.Update(ctx, []string{key}, func(slots) error { panic(errOrigin) }))
		}()
	}
	ok(t, c.Set(ctx, key, "v", 0))
}
