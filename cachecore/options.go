package cachecore

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// Options configures a Cache. The zero value is a memory cache of 100,000 entries.
type Options[V any] struct {
	// Store is the stack of levels.
	Store Store
	// Codec encodes values for the channel, and for Redis and custom levels. The default is [JSON].
	Codec Codec[V]
	// LevelCodecs gives levels a codec of their own, by their Name. That of a Redis level defaults to its Prefix.
	LevelCodecs map[string]Codec[V]
	// Size returns the bytes that a value takes in memory. The default counts the value and all that it
	// refers to, except behind the unexported fields of a struct that has a mutex. Set it for such values,
	// and for those that refer to something large that they share.
	Size func(V) int
	// MaxKeySize is in bytes. The default is 1,024.
	MaxKeySize int
	// MaxValueSize bounds a value's size, and what a stored entry may decompress to. The default is 16 MiB.
	MaxValueSize int
	Herd         HerdOptions
	Channel      ChannelOptions
	// OnError hears of failures that no caller fails with: a bypassed level, a lost channel, an entry that
	// does not decode, a loaded value that cannot be stored, a failed background load. It must not block.
	// Without it, only the first value that [JSON] refuses for an unexported field is logged, with slog.
	OnError func(error)
	// OnEviction hears of each value that leaves a memory level, for any cause but Close. The calls come one at a
	// time, shortly afterwards and in a goroutine of their own, so it may use the cache. They queue up in memory
	// while it is busy. Callers that got the value earlier may still be using it.
	OnEviction func(Eviction[V])

	// BeforeLargeRead is for servers. It is called before an entry of more than 256 KiB is read from Redis,
	// and may wait for memory. If it returns an error, the read fails with [ErrOverloaded], under [Bypass] too.
	BeforeLargeRead func(context.Context) error
	// ExactWrites is for servers, whose clients state lifetimes. It keeps [HerdOptions.TTLJitter] to loads.
	ExactWrites bool
}

// HerdOptions tunes loading. Nothing turns per-key locking off.
type HerdOptions struct {
	// LoadTimeout bounds one load, with its retries. The default is 30 seconds.
	LoadTimeout time.Duration
	// LeaseTTL is how long a dead process's lease holds others up. A running load renews its lease.
	// The default is 5 seconds, and the least is 10 milliseconds.
	LeaseTTL time.Duration
	// MaxConcurrentLoads bounds the loaders running at once. The default is 1,024.
	MaxConcurrentLoads int
	// MaxWaiters bounds the callers that wait on a miss, and likewise the keys waited for. The default is 65,536.
	MaxWaiters int
	// RefreshAhead reloads a value in the background when it is read this close to its expiry,
	// but never in the first half of its lifetime.
	RefreshAhead time.Duration
	// StaleWhileRevalidate serves a value this long after it expired, while it is reloaded.
	StaleWhileRevalidate time.Duration
	// StaleIfError serves a value this long after it expired, if its load fails.
	StaleIfError time.Duration
	// SoftTimeout is how long a load, in any process, may hold up callers for whom StaleIfError has a value.
	// They then get that value, as later callers do at once, and the load goes on until LoadTimeout. Callers
	// with no such value, and Refresh, wait for the load. The default is no soft timeout.
	SoftTimeout time.Duration
	// NegativeTTL is the lifetime of a result that is not found, or is a nil pointer or interface. By default none
	// is stored. A nil slice or map is an empty result: it gets NegativeTTL if that is set, and else the usual lifetime.
	NegativeTTL time.Duration
	// TTLJitter shortens each lifetime by a random share, of up to this fraction.
	TTLJitter float64
	// Retries is how often a loader that returned an error is called again within one load. A batch is
	// repeated only for the keys that failed.
	Retries int
	// RetryBackoff is the pause before the first retry. It doubles each time, and varies by half
	// either way. The default is 100 milliseconds. While a stored value is served for a key whose loads
	// fail, the pause between those loads starts there too, and doubles up to 10 seconds.
	RetryBackoff time.Duration
}

// ChannelOptions joins a cache to the other replicas that hold the same keys.
// With no Client there is no channel.
type ChannelOptions struct {
	// Client stays the caller's to close, after the cache.
	Client redis.UniversalClient
	// Name is the pub/sub channel. A bare key that any program publishes on it is invalidated.
	Name string
	// Group is the same for the replicas of one cache. Where different caches share a channel,
	// each needs its own, or they would be handed each other's values.
	Group string
	Role  Role
	// Eventual makes writes return once published, without waiting for the other replicas.
	Eventual bool
	// MaxStaleness is how long memory is served without word from the channel.
	// The default is 5 seconds; see also [NoStaleness].
	MaxStaleness time.Duration
	// BareKeys also publishes each key that is written or invalidated as it stands, for programs that
	// only subscribe. They see the cache's own messages too, which start with the byte 0xFF. Tags and
	// Clear have no bare form. Set it only once every process runs a release that knows it: an older one takes
	// the bare key for an invalidation, and deletes what was just written.
	BareKeys bool
	// ServerMark notices a failover behind one address, as [RedisOptions.ServerMark] does for a level.
	ServerMark bool
}

// NoStaleness is the [ChannelOptions.MaxStaleness] that serves nothing stale even when cut off.
const NoStaleness time.Duration = -1

// Role is the direction in which a cache uses its channel.
type Role uint8

// The roles.
const (
	SendAndReceive Role = iota
	SendOnly
	ReceiveOnly
)

const minLeaseTTL = 10 * time.Millisecond

func (o *Options[V]) complete() error {
	h, ch := &o.Herd, &o.Channel
	switch {
	case min(o.MaxKeySize, o.MaxValueSize) < 0:
		return invalidOptions("MaxKeySize and MaxValueSize must not be negative")
	case min(h.MaxConcurrentLoads, h.MaxWaiters, h.Retries) < 0:
		return invalidOptions("the counts in Herd must not be negative")
	case min(h.LoadTimeout, h.RefreshAhead, h.StaleWhileRevalidate, h.StaleIfError, h.NegativeTTL, h.RetryBackoff) < 0,
		h.SoftTimeout < 0:
		return invalidOptions("the durations in Herd must not be negative")
	case h.LeaseTTL != 0 && h.LeaseTTL < minLeaseTTL:
		return invalidOptions("Herd.LeaseTTL must be at least %s", minLeaseTTL)
	case !(h.TTLJitter >= 0 && h.TTLJitter < 1):
		return invalidOptions("Herd.TTLJitter must be at least 0 and less than 1")
	case (ch.Client == nil) != (ch.Name == ""):
		return invalidOptions("a Channel needs both Client and Name")
	case ch.Role > ReceiveOnly:
		return invalidOptions("Channel.Role %d is unknown", ch.Role)
	case ch.MaxStaleness < NoStaleness:
		return invalidOptions("Channel.MaxStaleness must be positive, zero or NoStaleness")
	case ch.MaxStaleness == NoStaleness && ch.Eventual:
		return invalidOptions("an Eventual channel cannot promise NoStaleness")
	}
	o.MaxKeySize = cmp.Or(o.MaxKeySize, 1024)
	o.MaxValueSize = cmp.Or(o.MaxValueSize, 16<<20)
	h.LoadTimeout = cmp.Or(h.LoadTimeout, 30*time.Second)
	h.LeaseTTL = cmp.Or(h.LeaseTTL, 5*time.Second)
	h.MaxConcurrentLoads = cmp.Or(h.MaxConcurrentLoads, 1024)
	h.MaxWaiters = cmp.Or(h.MaxWaiters, 65536)
	h.RetryBackoff = cmp.Or(h.RetryBackoff, 100*time.Millisecond)
	ch.MaxStaleness = max(cmp.Or(ch.MaxStaleness, 5*time.Second), 0)
	if o.Store == nil {
		o.Store = Memory(MemoryOptions{})
	}
	if o.OnError == nil {
		o.OnError = logFirstHollowValue()
	}
	return checkClient(ch.Client)
}

func invalidOptions(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalidOptions, fmt.Sprintf(format, args...))
}
