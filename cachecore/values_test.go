package cachecore_test

import (
	"context"
	"math"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestNotFoundIsStoredOnlyUnderNegativeCaching(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for _, store := range []cachecore.Store{memory(), shared(client)} {
		for negativeTTL, wantLoads := range map[time.Duration]uint64{0: 4, time.Hour: 3} {
			c := open(
				t,
				cachecore.Options[[]byte]{Store: store, Codec: cachecore.Raw[[]byte](), Herd: herd{NegativeTTL: negativeTTL}},
			)
			ok(t, c.Clear(ctx))
			get := func(key string, value []byte, err error) ([]byte, error) {
				return c.GetSet(ctx, key, func(context.Context, *cachecore.Load[[]byte]) ([]byte, error) { return value, err }, 0)
			}
			for range 2 {
				value, err := get("nil", nil, nil)
				equal(t, "nil", value == nil && err == nil, true)
				_, err = get("absent", nil, cachecore.ErrNotFound)
				is(t, err, cachecore.ErrNotFound)
				value, err = get("empty", []byte{}, nil)
				equal(t, "empty", value != nil && err == nil, true)
			}
			equal(t, "loads", c.Stats().Loads, wantLoads)
			present, err := c.Contains(ctx, "absent")
			equal(t, "a remembered absence is present", present || err != nil, false)
		}
	}
}

func TestProtobufRoundTrip(t *testing.T) {
	c := open(
		t,
		cachecore.Options[*durationpb.Duration]{
			Store: shared(testenv.StartRedis(t).Client(t)),
			Codec: cachecore.Protobuf[*durationpb.Duration](),
		},
	)
	for _, d := range []time.Duration{0, time.Minute} {
		ok(t, c.Set(ctx, "k", durationpb.New(d), 0))
		got, found, err := c.Get(ctx, "k")
		ok(t, err)
		equal(t, "round trip", found && got != nil && got.AsDuration() == d, true)
	}
}

func TestAnyCompressionReadsEveryOtherUpToTheLimit(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	algorithms := []cachecore.Compression{cachecore.NoCompression, cachecore.Gzip, cachecore.Deflate, cachecore.Zstd}
	with := func(compression cachecore.Compression, limit int, heard *reports) *cache {
		return open(
			t,
			options{
				Store:        cachecore.Redis(client, cachecore.RedisOptions{Compression: compression}),
				MaxValueSize: limit,
				OnError:      heard.add,
			},
		)
	}
	value := strings.Repeat("compressible ", 100_000)
	for _, writer := range algorithms {
		var heard reports
		ok(t, with(writer, 0, &heard).Set(ctx, "k", value, 0))
		equal(t, "compressed", client.StrLen(ctx, "cachecore:k").Val() < 50_000, writer != cachecore.NoCompression)
		for _, reader := range algorithms {
			equal(t, "read back", peek(t, with(reader, 0, &heard), "k") == value, true)
		}
		holds(t, with(writer, 100_000, &heard), "k", missing)
		equal(t, "reports", heard.count(cachecore.ErrDecode), 1)
	}
}

func TestAnEntryThatDoesNotDecodeIsReportedAndReplaced(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	var heard reports
	c := open(t, options{Store: shared(client), OnError: heard.add})
	ok(
		t,
		client.MSet(ctx, "p:json", "{", "p:short", "\xffCT\x01", "p:future", "\xffCT\x09"+strings.Repeat("\x00", 40)).Err(),
	)
	ok(t, client.HSet(ctx, "p:hash", "a", "b").Err())
	for i, key := range []string{"json", "short", "future", "hash"} {
		yields(t, c, key, constant("v"), "v")
		equal(t, "reports", heard.count(cachecore.ErrDecode), i+1)
		holds(t, c, key, "v")
	}
}

// Entries as format version 1 stores them. Every later release must read these.
func TestFormatVersion1IsRead(t *testing.T) {
	const start = "\xffCT\x01\x00\x00\x00\x00\x00\x00\x00\x00randomid"
	client := testenv.StartRedis(t).Client(t)
	ok(t, client.Do(ctx, "ZADD", "p#tags", -1234, "#epoch", 0, "#floor", 7, ":t").Err())
	ok(t, client.MSet(ctx,
		"p:plain", start+"\x00\x00\x00\x00\x00\x00\x00value",
		"p:deflated", start+"\x02\x00\x00\x00\x00\x00\x00\x2b\x4b\xcc\x29\x4d\x05\x00",
		"p:tagged", start+"\x00\x00\x00\x00\x00\x00\x01\x01t\x05-1234\x07value",
		"p:revoked", start+"\x00\x00\x00\x00\x00\x00\x01\x01t\x05-1234\x06value",
		"p:absent", start+"\x00\x02\x00\x00\x00\x00\x00").Err())
	ok(t, client.Set(ctx, "p:stale", start+"\x00\x00\xe8\x07\x00\x80\xdd\xdb\x01\x00\x00value", time.Minute).Err())
	c := open(t, options{Store: shared(client), Codec: cachecore.Raw[string]()})
	for key, want := range map[string]string{
		"plain": "value", "deflated": "value", "tagged": "value", "revoked": missing, "stale": missing,
	} {
		holds(t, c, key, want)
	}
	yields(t, c, "stale", failing, "value")
	getSet(c, "absent", constant("loaded")).fails(t, cachecore.ErrNotFound)
}

type panicky struct{ cachecore.Codec[float64] }

func (panicky) Encode(float64) ([]byte, error) { panic("boom") }

func TestAValueThatCannotBeEncodedIsNotStored(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for _, codec := range []cachecore.Codec[float64]{nil, panicky{}} {
		c := open(t, cachecore.Options[float64]{Store: twoLevels(client), Codec: codec})
		is(t, c.Set(ctx, "k", math.NaN(), 0), cachecore.ErrEncode)
		notANumber := func(context.Context, *cachecore.Load[float64]) (float64, error) { return math.NaN(), nil }
		result, err := c.Fetch(ctx, "k", notANumber, 0)
		ok(t, err)
		is(t, result.Err, cachecore.ErrEncode)
		_, err = c.Refresh(ctx, "k", notANumber, 0)
		is(t, err, cachecore.ErrEncode)
		present, _ := c.Contains(ctx, "k")
		equal(t, "present", present, false)
	}
}

func TestBadInputGetsATypedErrorAndChangesNothing(t *testing.T) {
	c := open(t, options{MaxKeySize: 8, MaxValueSize: 8})
	ok(t, c.Set(ctx, "k", "v", 0, "t"))
	for _, key := range []string{"", "123456789"} {
		is(t, c.Set(ctx, key, "v", 0), cachecore.ErrInvalidKey)
		is(t, c.Invalidate(ctx, "k", key), cachecore.ErrInvalidKey)
		getSet(c, key, constant("v")).fails(t, cachecore.ErrInvalidKey)
		_, _, err := c.Get(ctx, key)
		is(t, err, cachecore.ErrInvalidKey)
	}
	is(t, c.Set(ctx, "k", "123456789", 0), cachecore.ErrValueTooLarge)
	refresh(c, constant("123456789")).fails(t, cachecore.ErrValueTooLarge)
	getSet(c, "large", constant("v", "")).fails(t, cachecore.ErrInvalidTag)
	is(t, c.Set(ctx, "k", "new", -1), cachecore.ErrInvalidLifetime)
	_, err := c.GetSet(ctx, "k", constant("new"), -1)
	is(t, err, cachecore.ErrInvalidLifetime)
	is(t, c.Set(ctx, "k", "new", 0, ""), cachecore.ErrInvalidTag)
	is(t, c.Set(ctx, "k", "new", 0, strings.Split(strings.Repeat("t", 129), "")...), cachecore.ErrInvalidTag)
	is(t, c.InvalidateTag(ctx, "t", strings.Repeat("t", 257)), cachecore.ErrInvalidTag)
	getSet(c, "k", nil).fails(t, cachecore.ErrNilLoader)
	_, err = c.Bind(nil, 0)
	is(t, err, cachecore.ErrNilLoader)
	holds(t, c, "k", "v")
	holds(t, c, "large", missing)

	small := open(t, memoryWith(cachecore.MemoryOptions{MaxBytes: 2048}))
	is(t, small.Set(ctx, "k", strings.Repeat("x", 2048), 0), cachecore.ErrValueTooLarge)

	ok(t, c.Close())
	getSet(c, "k", constant("v")).fails(t, cachecore.ErrClosed)
	is(t, c.Set(ctx, "k", "v", 0), cachecore.ErrClosed)
	for _, invalidate := range invalidations {
		is(t, invalidate(c), cachecore.ErrClosed)
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for name, o := range map[string]options{
		"negative size":    memoryWith(cachecore.MemoryOptions{MaxBytes: -1}),
		"no client":        {Store: cachecore.Redis(nil, cachecore.RedisOptions{})},
		"nil store":        {Store: cachecore.Composite(nil)},
		"a level twice":    {Store: cachecore.Composite(shared(client), shared(client))},
		"open brace":       {Store: cachecore.Redis(client, cachecore.RedisOptions{Prefix: "a{"})},
		"jitter":           {Herd: herd{TTLJitter: 1}},
		"negative timeout": {Herd: herd{LoadTimeout: -1}},
		"negative soft":    {Herd: herd{SoftTimeout: -1}},
		"unnamed channel":  {Channel: cachecore.ChannelOptions{Client: client}},
		"strict, eventual": {Channel: cachecore.ChannelOptions{
			Client: client, Name: "n", Eventual: true, MaxStaleness: cachecore.NoStaleness,
		}},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := cachecore.New(o)
			is(t, err, cachecore.ErrInvalidOptions)
		})
	}
}

func TestAMemoryHitAllocatesNothing(t *testing.T) {
	c := replica(t, testenv.StartRedis(t).Addr)
	ok(t, c.Set(ctx, "k", "v", time.Hour, "t"))
	ok(t, c.InvalidateTag(ctx, "other"))
	for name, read := range map[string]func(){
		"GetSet":  func() { _, _ = c.GetSet(ctx, "k", failing, time.Hour) },
		"Fetch":   func() { _, _ = c.Fetch(ctx, "k", failing, time.Hour) },
		"Get":     func() { _, _, _ = c.Get(ctx, "k") },
		"Peek":    func() { c.Peek("k") },
		"Lookup":  func() { _, _ = c.Lookup(ctx, "k") },
		"PeekRun": func() { c.PeekRun(make([]string, 0, 1), []string{"k"}) },
	} {
		before := c.Stats().Levels[0].Hits
		equal(t, name+" allocations", testing.AllocsPerRun(10_000, read), 0)
		equal(t, "hits", c.Stats().Levels[0].Hits-before, 10_001)
	}
}

func TestManyKeysLeaveNoState(t *testing.T) {
	c := open(t, memoryWith(cachecore.MemoryOptions{MaxEntries: 1000}))
	var callers sync.WaitGroup
	for part := range 4 {
		callers.Go(func() {
			for batch := range 40 {
				keys, values := make([]string, 1000), map[string]string{}
				for i := range keys {
					keys[i] = strconv.Itoa(part*250_000 + batch*1000 + i)
					if i%10 == 0 {
						values[keys[i]] = "v"
					}
				}
				_, _ = c.GetSetMany(
					ctx,
					keys[10:],
					func(context.Context, []*load) (map[string]string, error) { return values, nil },
					0,
				)
				for i, key := range keys[:10] {
					_, _ = c.GetSet(ctx, key, []loader{failing, constant("v")}[i%2], 0)
				}
			}
		})
	}
	callers.Wait()
	equal(t, "misses", c.Stats().Misses, 160_000)
	equal(t, "leftovers", c.Leftovers(), 0)
}

func TestCloseLeavesNoGoroutine(t *testing.T) {
	server := testenv.StartRedis(t)
	client, holder := server.Client(t), open(t, options{Store: shared(server.Client(t))})
	ok(t, client.Ping(ctx).Err())
	g := newGate()
	g.lead(holder, "k")
	before := goleak.IgnoreCurrent()
	c := open(t, options{Store: twoLevels(client), Channel: channelOn(client)})
	ok(t, c.Set(ctx, "other", "v", time.Hour))
	waiter, leader := waitsForLease(t, c, failing), g.lead(c, "own")
	ok(t, c.Close())
	waiter.fails(t, cachecore.ErrClosed)
	leader.fails(t, cachecore.ErrClosed)
	goleak.VerifyNone(t, before)
}
