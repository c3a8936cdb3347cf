package cachecore_test

import (
	"context"
	"encoding/json"
	"math"
	"runtime"
	"strconv"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

type opaque struct {
	Name   string
	pixels []byte
	index  map[int]*[512]byte
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func keepsBound[V any](t *testing.T, value func() V) {
	const bound = 8 << 20
	c := open(t, cachecore.Options[V]{Store: cachecore.Memory(cachecore.MemoryOptions{MaxBytes: bound})})
	before := liveHeap()
	for i := range 2000 {
		ok(t, c.Set(ctx, strconv.Itoa(i), value(), 0))
	}
	if held := liveHeap() - before; held < bound/2 || held > bound*3/2 {
		t.Errorf("%T: a bound of %d bytes holds %d", value(), bound, held)
	}
}

func TestMaxBytesBoundsTheHeap(t *testing.T) {
	keepsBound(t, func() opaque { return opaque{pixels: make([]byte, 64<<10)} })
	keepsBound(t, func() []byte { return make([]byte, 1, 64<<10) })
	keepsBound(t, func() []int64 { return make([]int64, 8<<10) })
	keepsBound(t, func() any {
		o := &opaque{index: map[int]*[512]byte{}}
		for i := range 100 {
			o.index[i] = new([512]byte)
		}
		return o
	})
}

type unencodable struct {
	Call func()
	NaN  float64
	Self *unencodable
}

func TestMemoryAloneTakesValuesThatJSONCannotEncode(t *testing.T) {
	value := &unencodable{NaN: math.NaN()}
	value.Self = value
	o := cachecore.Options[*unencodable]{Store: cachecore.Memory(cachecore.MemoryOptions{MaxBytes: 1 << 20})}
	for _, o.Channel = range []cachecore.ChannelOptions{{}, channelOn(testenv.StartRedis(t).Client(t))} {
		c := open(t, o)
		ok(t, c.Set(ctx, "set", value, 0))
		_, err := c.GetSet(ctx, "loaded", func(context.Context, *cachecore.Load[*unencodable]) (*unencodable, error) {
			return value, nil
		}, 0)
		ok(t, err)
		equal(t, "values held", len(c.PeekRun(nil, []string{"set", "loaded"})), 2)
	}
}

func TestJSONRefusesTextThatItWouldChange(t *testing.T) {
	type document struct {
		Title string
		Parts map[string][]any
		Raw   json.RawMessage
	}
	for _, bad := range []document{
		{Title: "a\xffb"}, {Parts: map[string][]any{"\xc3": nil}}, {Parts: map[string][]any{"k": {1, "\xed\xa0\x80"}}},
	} {
		_, err := cachecore.JSON[document]().Encode(bad)
		equal(t, "refused", err != nil, true)
	}
	_, err := cachecore.JSON[document]().Encode(document{Title: "\ufffd and \\ufffd", Raw: []byte(`"\ufffd"`)})
	ok(t, err)
	is(t, open(t, options{Store: shared(testenv.StartRedis(t).Client(t))}).Set(ctx, "k", "\xff", 0), cachecore.ErrEncode)
}

func TestARingOfSeveralServersIsRefused(t *testing.T) {
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": redisAddr, "b": testenv.StartRedis(t).Addr}})
	defer func() { _ = ring.Close() }()
	for _, o := range []options{{Store: shared(ring)}, {Channel: channelOn(ring)}} {
		_, err := cachecore.New(o)
		is(t, err, cachecore.ErrInvalidOptions)
		testenv.Contains(t, err.Error(), "Ring")
	}
}
