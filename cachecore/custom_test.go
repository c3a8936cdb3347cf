package cachecore_test

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/leveltest"
	"github.com/cachetier/cachetier/test/testenv"
)

// double is a level in a map. Its hook runs before each call on an entry.
type double struct {
	values *sync.Map
	hook   atomic.Pointer[func(call string) error]
}

func newDouble() *double { return &double{values: &sync.Map{}} }

func (d *double) before(call, key string) error {
	if hook := d.hook.Load(); hook != nil && !strings.Contains(key, "#") {
		return (*hook)(call)
	}
	return nil
}

func (d *double) Get(_ context.Context, key string) ([]byte, bool, error) {
	value, found := d.values.Load(key)
	stored, _ := value.([]byte)
	return stored, found, d.before("Get", key)
}

func (d *double) Set(_ context.Context, key string, value []byte, _ time.Duration) error {
	err := d.before("Set", key)
	if err == nil {
		d.values.Store(key, value)
	}
	return err
}

func (d *double) Delete(_ context.Context, key string) error {
	err := d.before("Delete", key)
	if err == nil {
		d.values.Delete(key)
	}
	return err
}

// stallSet holds the next Set up, just before it takes effect.
func (d *double) stallSet(t *testing.T) (stalled <-chan struct{}, letGo func()) {
	entered, release := make(chan struct{}), make(chan struct{})
	letGo = sync.OnceFunc(func() { close(release) })
	t.Cleanup(letGo)
	d.hook.Store(new(func(call string) error {
		if call == "Set" {
			d.hook.Store(nil)
			close(entered)
			<-release
		}
		return nil
	}))
	return entered, letGo
}

func memoryOver(level cachecore.Level, o cachecore.CustomOptions) cachecore.Store {
	return cachecore.Composite(memory(), cachecore.Custom(level, o))
}

func TestTheExampleLevelConforms(t *testing.T) {
	leveltest.Run(t, func(t *testing.T) cachecore.Level { return folder(t.TempDir()) })
}

func TestAFillOfACustomLevelDoesNotOutlastAnInvalidation(t *testing.T) {
	for name, invalidate := range invalidations {
		t.Run(name, func(t *testing.T) {
			level := newDouble()
			bubble(t, options{Store: memoryOver(level, cachecore.CustomOptions{})}, func(t *testing.T, c *cache) {
				stalled, letGo := level.stallSet(t)
				loading := getSet(c, "k", constant("old", "t"))
				<-stalled
				invalidation := asyncErr(func() error { return invalidate(c) })
				synctest.Wait()
				letGo()
				loading.returns(t, "old")
				invalidation.returns(t, "")
				holds(t, c, "k", missing)
			})
		})
	}
}

func TestAnotherReplicasLateFillOfASharedLevelIsRemoved(t *testing.T) {
	for name, invalidate := range invalidations {
		t.Run(name, func(t *testing.T) {
			server, theirs := testenv.StartRedis(t), newDouble()
			on := func(level *double) *cache {
				o := cachecore.CustomOptions{Shared: true, Timeout: testenv.Patience}
				return replica(t, server.Addr, func(opts *options) { opts.Store = memoryOver(level, o) })
			}
			writer, filler := on(&double{values: theirs.values}), on(theirs)
			stalled, letGo := theirs.stallSet(t)
			loading := getSet(filler, "k", constant("old", "t"))
			<-stalled
			awaitMessage := published(t, server)
			invalidation := asyncErr(func() error { return invalidate(writer) })
			awaitMessage()
			letGo()
			loading.returns(t, "old")
			invalidation.returns(t, "")
			holds(t, writer, "k", missing)
			holds(t, filler, "k", missing)
		})
	}
}

func TestAPrivateLevelIsAsCoherentAsMemory(t *testing.T) {
	server, level := testenv.StartRedis(t), newDouble()
	private := func(level *double) func(*options) {
		return func(o *options) {
			o.Store, o.Channel.MaxStaleness = cachecore.Custom(level, cachecore.CustomOptions{}), cachecore.NoStaleness
		}
	}
	writer := replica(t, server.Addr, private(newDouble()))
	c, link := behindLink(t, server, private(level))
	for _, invalidate := range invalidations {
		yields(t, c, "k", constant("old", "t"), "old")
		holds(t, c, "k", "old")
		ok(t, invalidate(writer))
		holds(t, c, "k", missing)
	}

	yields(t, c, "k", constant("old"), "old")
	link.Silence()
	ok(t, writer.Invalidate(ctx, "k"))
	holds(t, c, "k", missing)
	link.Reset()
	testenv.Eventually(t, "a heartbeat", func() bool { return c.Stats().Channel.Silence < time.Second })
	holds(t, c, "k", missing)

	yields(t, c, "k", constant("old"), "old")
	ok(t, c.Close())
	holds(t, replica(t, server.Addr, private(level)), "k", missing)
}

func TestACustomLevelThatBreaksIsTreatedAsRedisIs(t *testing.T) {
	for name, mishap := range map[string]func(mended <-chan struct{}) error{
		"fails":  func(<-chan struct{}) error { return errors.New("broken") },
		"panics": func(<-chan struct{}) error { panic("broken") },
		"exits":  func(<-chan struct{}) error { runtime.Goexit(); return nil },
		"hangs":  func(mended <-chan struct{}) error { <-mended; return errors.New("broken") },
	} {
		for _, policy := range []cachecore.FailurePolicy{cachecore.Bypass, cachecore.Fail} {
			t.Run(name, func(t *testing.T) {
				var heard reports
				level := newDouble()
				o := options{Store: cachecore.Custom(level, cachecore.CustomOptions{OnFailure: policy}), OnError: heard.add}
				bubble(t, o, func(t *testing.T, c *cache) {
					mended := make(chan struct{})
					level.hook.Store(new(func(string) error { return mishap(mended) }))
					if read := getSet(c, "k", constant("loaded")); policy == cachecore.Fail {
						read.fails(t, cachecore.ErrUnavailable)
					} else {
						read.returns(t, "loaded")
						equal(t, "reported", heard.count(cachecore.ErrUnavailable) > 0, true)
					}
					is(t, c.Set(ctx, "k", "v", 0), cachecore.ErrUnavailable)
					is(t, c.Invalidate(ctx, "k"), cachecore.ErrUnavailable)

					level.hook.Store(nil)
					close(mended)
					elapse(time.Second)
					ok(t, c.Set(ctx, "k", "new", 0))
					yields(t, c, "k", failing, "new")
				})
			})
		}
	}
}

func TestACustomLevelThatKeepsExpiredOrForeignValuesServesNeither(t *testing.T) {
	var heard reports
	level := newDouble()
	o := options{Store: cachecore.Custom(level, cachecore.CustomOptions{Prefix: "p"}), OnError: heard.add}
	bubble(t, o, func(t *testing.T, c *cache) {
		ok(t, c.Set(ctx, "k", "v", time.Minute))
		elapse(59 * time.Second)
		holds(t, c, "k", "v")
		elapse(time.Second)
		holds(t, c, "k", missing)
		level.values.Store("p:k", []byte("another program's"))
		yields(t, c, "k", constant("new"), "new")
		equal(t, "reports", heard.count(cachecore.ErrDecode), 1)
	})
}

func TestLosingAVersionCannotUndoAnInvalidation(t *testing.T) {
	level := newDouble()
	c := open(t, options{Store: cachecore.Custom(level, cachecore.CustomOptions{Prefix: "p"})})
	ok(t, c.Set(ctx, "k", "old", 0, "t"))
	ok(t, c.InvalidateTag(ctx, "t"))
	ok(t, c.Set(ctx, "other", "v", 0, "t"))
	holds(t, c, "k", missing)
	level.values.Delete("p#tag:t")
	holds(t, c, "k", missing)
	holds(t, c, "other", missing)
}

func TestACutOffReplicaFillsNoSharedLevel(t *testing.T) {
	level := newDouble()
	store := cachecore.Custom(level, cachecore.CustomOptions{Shared: true})
	c := open(t, options{Store: store, Channel: channelOn(testenv.Client(t, testenv.FreeAddr(t)))})
	yields(t, c, "k", constant("v"), "v")
	holds(t, c, "k", missing)
}

func TestAFillBetweenTheLevelsOfAnInvalidationIsNotStored(t *testing.T) {
	near, far := newDouble(), newDouble()
	store := cachecore.Composite(
		cachecore.Custom(near, cachecore.CustomOptions{}), cachecore.Custom(far, cachecore.CustomOptions{}),
	)
	bubble(t, options{Store: store}, func(t *testing.T, c *cache) {
		g := newGate()
		leader := g.lead(c, "k")
		near.hook.Store(new(func(call string) error {
			if call == "Delete" { // the far level is done, and memory's turn is still to come
				g.ending <- constant("old")
				<-leader.done
			}
			return nil
		}))
		ok(t, c.Invalidate(ctx, "k"))
		holds(t, c, "k", missing)
	})
}

func TestACopyOfALateFillDoesNotStayInAThirdReplica(t *testing.T) {
	server, theirs := testenv.StartRedis(t), newDouble()
	on := func(level *double) *cache {
		o := cachecore.CustomOptions{Shared: true, Timeout: testenv.Patience}
		return replica(t, server.Addr, func(opts *options) { opts.Store = memoryOver(level, o) })
	}
	writer, filler := on(&double{values: theirs.values}), on(theirs)
	third := on(&double{values: theirs.values})
	acks := server.Client(t).PSubscribe(ctx, "news#inbox*")
	t.Cleanup(func() { _ = acks.Close() })
	_, err := acks.Receive(ctx)
	ok(t, err)
	stalled, letGo := theirs.stallSet(t)
	loading := getSet(filler, "k", constant("old"))
	<-stalled
	invalidation := asyncErr(func() error { return writer.Invalidate(ctx, "k") })
	for thirdIsDone := false; !thirdIsDone; {
		note, err := acks.ReceiveMessage(ctx)
		ok(t, err)
		thirdIsDone = strings.HasPrefix(note.Payload, "a")
	}
	copied := make(chan string, 1)
	theirs.hook.Store(new(func(call string) error {
		if call == "Delete" {
			value, _, _ := third.Get(ctx, "k")
			copied <- value
		}
		return nil
	}))
	letGo()
	loading.returns(t, "old")
	invalidation.returns(t, "")
	equal(t, "the third replica's copy", <-copied, "old")
	holds(t, third, "k", missing)
}
