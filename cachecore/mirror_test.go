package cachecore_test

import (
	"context"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

// mirror keeps the strings of a Redis under their own names.
type mirror struct {
	*cachecore.Mirror[string]
	client *redis.Client
}

func mirrorOptions(t testing.TB, addr string) cachecore.MirrorOptions[string] {
	tracker := redis.NewClient(&redis.Options{
		Addr: addr, Protocol: 2, ContextTimeoutEnabled: true,
		OnConnect: func(ctx context.Context, c *redis.Conn) error {
			return c.Do(ctx, "CLIENT", "TRACKING", "ON", "BCAST", "REDIRECT", c.ClientID(ctx).Val()).Err()
		},
	})
	t.Cleanup(func() { _ = tracker.Close() })
	return cachecore.MirrorOptions[string]{
		Options: options{Store: memory(), Channel: channelOn(testenv.Client(t, addr))}, Tracker: tracker,
		CopiesOf: func(keys []string) (names, tags []string) { return keys, nil },
	}
}

func openMirror(t testing.TB, addr string, h herd) mirror {
	o := mirrorOptions(t, addr)
	o.Herd = h
	m, err := cachecore.NewMirror(o)
	ok(t, err)
	t.Cleanup(func() { _ = m.Close() })
	testenv.Eventually(t, "the mirror to join", func() bool { return m.Stats().Channel.Connected })
	return mirror{m, testenv.Client(t, addr)}
}

// read calls afterLoad between Redis's reply and the end of the load.
func (m mirror) read(key string, afterLoad func(*load)) (string, error) {
	results, err := m.Fetch(ctx, []string{key}, func(ctx context.Context, loads []*load) (map[string]string, error) {
		value := m.client.Get(ctx, key).Val()
		afterLoad(loads[0])
		return map[string]string{key: value}, nil
	})
	if err != nil {
		return "", err
	}
	return results[0].Value, results[0].Err
}

func (m mirror) reads(t testing.TB, key, want string) {
	t.Helper()
	got, err := m.read(key, func(*load) {})
	ok(t, err)
	equal(t, "the copy of "+key, got, want)
}

func TestNoMirrorHasAnOldCopyOnceAWriteHasSettled(t *testing.T) {
	server := testenv.StartRedis(t)
	link := testenv.NewLink(t, server.Addr)
	writer, slow := openMirror(t, server.Addr, herd{}), openMirror(t, link.Addr, herd{})
	link.Delay(2 * time.Millisecond)
	for i := range 50 {
		ok(t, writer.client.Set(ctx, "k", i, 0).Err())
		ok(t, writer.Settle(ctx))
		for _, m := range []mirror{slow, writer} {
			m.reads(t, "k", strconv.Itoa(i))
			_, kept := m.Peek("k")
			equal(t, "memory has it", kept, true)
		}
	}
}

// Redis passes on a message at once, and lists the changed keys only at the end of its turn.
func TestAChangeIsAppliedBeforeAMessageThatWasPublishedInTheSameTurn(t *testing.T) {
	server := testenv.StartRedis(t)
	o, seen := mirrorOptions(t, server.Addr), make(chan bool, 1)
	var m *cachecore.Mirror[string]
	o.OnChange = func(keys []string) {
		if len(keys) > 0 {
			_, kept := m.Peek("named by the message")
			seen <- kept
		}
	}
	m, err := cachecore.NewMirror(o)
	ok(t, err)
	defer func() { _ = m.Close() }()
	client := server.Client(t)
	mirror{m, client}.reads(t, "named by the message", "")
	ok(t, client.Eval(ctx, "redis.call('SET', 'k', 1) return redis.call('PUBLISH', 'news', ARGV[1])", nil,
		"named by the message").Err())
	equal(t, "the message was still to come", <-seen, true)
	testenv.Eventually(t, "the message", func() bool {
		_, kept := m.Peek("named by the message")
		return !kept
	})
}

func TestAMirrorKeepsNoReplyFromBeforeAChange(t *testing.T) {
	for name, change := range map[string][]any{"a write": {"SET", "k", ""}, "a flush": {"FLUSHALL"}} {
		t.Run(name, func(t *testing.T) {
			m := openMirror(t, testenv.StartRedis(t).Addr, herd{})
			ok(t, m.client.Set(ctx, "k", "old", 0).Err())
			ok(t, m.Settle(ctx))
			loaded, goOn := make(chan struct{}), make(chan struct{})
			early := async(func() (string, error) { return m.read("k", func(*load) { close(loaded); <-goOn }) })
			<-loaded
			ok(t, m.client.Do(ctx, change...).Err())
			ok(t, m.CatchUp(ctx))
			close(goOn)
			early.returns(t, "old")
			m.reads(t, "k", "")
		})
	}
}

func TestACopysLifetimeCountsFromBeforeItsLoad(t *testing.T) {
	m := openMirror(t, testenv.StartRedis(t).Addr, herd{TTLJitter: 0.5})
	const lifetime, slowness = time.Hour, 30 * time.Millisecond
	_, err := m.read("k", func(l *load) {
		l.Lifetime = lifetime
		time.Sleep(slowness)
	})
	ok(t, err)
	result, kept := m.Peek("k")
	equal(t, "memory has it", kept, true)
	equal(t, "the load's time is taken off", result.TTL <= lifetime-slowness, true)
}

func TestAMirrorThatJoinsLateKnowsThatALeaseIsStillBeingRenewed(t *testing.T) {
	const leaseTTL = 500 * time.Millisecond
	server := testenv.StartRedis(t)
	holder := openMirror(t, server.Addr, herd{LeaseTTL: leaseTTL}).Leases()
	token, err := holder.Acquire(ctx, "k", false, func() bool { return false })
	ok(t, err)
	late := openMirror(t, server.Addr, herd{LeaseTTL: leaseTTL}).Leases()
	for began := time.Now(); time.Since(began) < 3*leaseTTL; {
		ok(t, holder.Renew(ctx, "k", token))
		equal(t, "it has heard of every lease", late.HeardAll(), false)
	}
	ok(t, late.Revoke(ctx, []string{"k"}))
	equal(t, "the holder", holder.Holder("k"), "")
	testenv.Eventually(t, "it to be sure again", late.HeardAll)
}

func TestAMirrorNeedsMemoryAloneAndAWholeChannel(t *testing.T) {
	server := testenv.StartRedis(t)
	for name, spoil := range map[string]func(*cachecore.MirrorOptions[string]){
		"a Redis level": func(o *cachecore.MirrorOptions[string]) { o.Store = twoLevels(o.Tracker) },
		"no tracker":    func(o *cachecore.MirrorOptions[string]) { o.Tracker = nil },
		"receive only":  func(o *cachecore.MirrorOptions[string]) { o.Channel.Role = cachecore.ReceiveOnly },
	} {
		t.Run(name, func(t *testing.T) {
			o := mirrorOptions(t, server.Addr)
			spoil(&o)
			_, err := cachecore.NewMirror(o)
			is(t, err, cachecore.ErrInvalidOptions)
		})
	}
}

func TestABarrierThatWasLostWithItsSubscriptionLeavesLaterCopiesAlone(t *testing.T) {
	server := testenv.StartRedis(t)
	link := testenv.NewLink(t, server.Addr)
	o, lost := mirrorOptions(t, link.Addr), make(chan struct{})
	noteLoss := sync.OnceFunc(func() { close(lost) })
	o.OnError = func(error) { noteLoss() }
	opened, err := cachecore.NewMirror(o)
	ok(t, err)
	t.Cleanup(func() { _ = opened.Close() })
	m := mirror{opened, server.Client(t)}
	isConnected := func() bool { return m.Stats().Channel.Connected }
	testenv.Eventually(t, "the mirror to join", isConnected)
	listener := m.client.Subscribe(ctx, o.Channel.Name)
	defer func() { _ = listener.Close() }()
	_, err = listener.Receive(ctx)
	ok(t, err)

	defer link.HoldReplies("message\r\n")()
	settled := testenv.Concurrently(1, func(int) error { return m.Settle(ctx) })
	_, err = listener.ReceiveMessage(ctx)
	ok(t, err)
	link.Reset()
	<-lost
	testenv.Eventually(t, "the mirror to join again", isConnected)
	m.reads(t, "k", "")
	settled() // it fails if the reset took its reply too
	_, kept := m.Peek("k")
	equal(t, "memory has the copy", kept, true)
}
