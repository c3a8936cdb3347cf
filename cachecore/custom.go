package cachecore

import (
	"cmp"
	"context"
	"time"
)

// Level is storage of your own, such as memcached, a disk or a test double. [Custom] makes a level
// of it, and package leveltest checks that it behaves as described here.
//
// Its methods are called concurrently, and should return when their context ends. A key may hold any
// bytes, and be longer than [Options.MaxKeySize] by the prefix, so hash it where the storage needs that.
// A level may lose any key at any time. It must not bring one back: once Set or Delete has returned,
// with an error or without, it must not take effect after a later call.
type Level interface {
	// Get reports false for a key that is absent. The cache keeps value, so the level must not change it.
	Get(ctx context.Context, key string) (value []byte, found bool, err error)
	// Set replaces the value of key. The level should free it after ttl, unless that is zero, but the
	// cache does not rely on that.
	Set(ctx context.Context, key string, value []byte, ttl time.Duration) error
	// Delete is no error for a key that is absent.
	Delete(ctx context.Context, key string) error
}

// CustomOptions configures a level of your own.
type CustomOptions struct {
	// Prefix places an entry at "Prefix:key". The default is "cachecore".
	Prefix string
	// Name is as in [RedisOptions]. The default is "custom:" and Prefix.
	Name string
	// Shared says that all replicas reach the same storage, as with memcached. Otherwise each has its
	// own, which is treated as memory is: it is not read while the channel is lost, and it starts empty
	// after that and after New. With no channel, it keeps its entries from one process to the next.
	Shared      bool
	Compression Compression
	OnFailure   FailurePolicy
	// Timeout bounds the calls for one key, even if the level ignores its context. The default is 2 seconds.
	Timeout time.Duration
}

// Custom is a level on storage of your own. An error, a panic or a timeout there is treated as a
// failure of Redis is.
//
// Within a process every guarantee holds: callers share one load, and a load that began before an
// invalidation is not stored. Across processes that needs a channel which is not Eventual, and holds
// for the replicas that are connected to it. A custom level has no leases, so only with a Redis level
// in the stack is a miss loaded once for all processes. [Cache.Scan] does not list its keys, and
// [Cache.Update] needs the deepest level outside memory to be Redis.
//
// Until a replica notices that it is cut off from the channel, it can leave an old value in a Shared level.
// An entry keeps to the lifetime of its source as far as the processes' wall clocks agree. While a call
// for a key hangs, writes to that key fail. A level that is not Shared must come before those that are.
//
// A hit takes two calls of Get, and one more for each tag. A write to a Shared level is announced twice, and
// every replica reads the key each time. Clear and InvalidateTag make entries invalid without deleting
// them, so the storage should bound itself.
func Custom(level Level, options CustomOptions) Store {
	return levelSpec{level: level, custom: &options}
}

func (o *CustomOptions) complete(level Level) error {
	o.Prefix = cmp.Or(o.Prefix, defaultPrefix)
	o.Name, o.Timeout = cmp.Or(o.Name, "custom:"+o.Prefix), cmp.Or(o.Timeout, defaultTimeout)
	switch {
	case level == nil:
		return invalidOptions("Custom needs a Level")
	case o.Compression > Zstd || o.OnFailure > Fail || o.Timeout < 0:
		return invalidOptions("CustomOptions has an unknown Compression or OnFailure, or a negative Timeout")
	default:
		return nil
	}
}

// guardedLevel turns a level's panics into errors.
type guardedLevel struct{ level Level }

func (g guardedLevel) Get(ctx context.Context, key string) (_ []byte, _ bool, err error) {
	defer catchPanic(&err)
	return g.level.Get(ctx, key)
}

func (g guardedLevel) Set(ctx context.Context, key string, value []byte, ttl time.Duration) (err error) {
	defer catchPanic(&err)
	return g.level.Set(ctx, key, value, ttl)
}

func (g guardedLevel) Delete(ctx context.Context, key string) (err error) {
	defer catchPanic(&err)
	return g.level.Delete(ctx, key)
}
