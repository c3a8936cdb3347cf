package cachecore

import (
	"time"

	"github.com/redis/go-redis/v9"
)

// Store describes a stack of levels. It holds no data: each [New] builds levels of its own.
type Store interface {
	flatten() ([]levelSpec, error)
}

// levelSpec has either memory or client set.
type levelSpec struct {
	memory *MemoryOptions
	client redis.UniversalClient
	redis  RedisOptions
}

// MemoryOptions configures a memory level. With neither bound set, it holds 100,000 entries.
type MemoryOptions struct {
	// MaxBytes bounds the keys, values and per-entry overhead.
	MaxBytes   int64
	MaxEntries int
	// TTL caps how long this level holds an entry.
	TTL time.Duration
	// Sliding restarts TTL at each read. In the deepest level it restarts the entry's own lifetime
	// too; in any other, an entry never outlives its source.
	Sliding bool
}

// Memory is a level in this process.
func Memory(options MemoryOptions) Store { return levelSpec{memory: &options} }

// RedisOptions configures a Redis level.
type RedisOptions struct {
	// Prefix places an entry at "Prefix:key". The default is "cachecore".
	Prefix string
	// Name tells levels apart on a shared channel: caches name the same data alike. The default,
	// Prefix, is enough unless two of them use one prefix on different servers.
	Name string
	// Compression applies to new entries. Those written with another stay readable.
	Compression Compression
	OnFailure   FailurePolicy
	// Timeout bounds each round trip if the client has ContextTimeoutEnabled, and otherwise only
	// connecting and retries. The default is 2 seconds.
	Timeout time.Duration
}

// Compression is an algorithm for values in Redis.
type Compression uint8

// The algorithms.
const (
	NoCompression Compression = iota
	Gzip
	Deflate
	Zstd
)

// FailurePolicy is what reads do when a Redis level fails. Writes always return [ErrUnavailable].
type FailurePolicy uint8

const (
	// Bypass goes on to the next level or the loader. After three failures in a row, it stops
	// trying Redis for a second at a time.
	Bypass FailurePolicy = iota
	// Fail returns [ErrUnavailable].
	Fail
)

// Redis is a level shared between processes. The client stays the caller's to close, after the cache.
func Redis(client redis.UniversalClient, options RedisOptions) Store {
	return levelSpec{client: client, redis: options}
}

// Composite stacks stores, nearest first.
func Composite(stores ...Store) Store { return composite(stores) }

// PassThrough stores nothing. Every call loads, though concurrent ones still share a flight.
func PassThrough() Store { return composite(nil) }

func (s levelSpec) flatten() ([]levelSpec, error) {
	switch m, r := s.memory, s.redis; {
	case m != nil && (m.MaxBytes < 0 || m.MaxEntries < 0 || m.TTL < 0):
		return nil, invalidOptions("MemoryOptions must not be negative")
	case m != nil && m.MaxBytes > 0 && m.MaxBytes < minMemoryBytes:
		return nil, invalidOptions("MemoryOptions.MaxBytes must be at least %d", minMemoryBytes)
	case m == nil && s.client == nil:
		return nil, invalidOptions("a Redis level needs a client")
	case r.Compression > Zstd || r.OnFailure > Fail || r.Timeout < 0:
		return nil, invalidOptions("RedisOptions has an unknown Compression or OnFailure, or a negative Timeout")
	}
	return []levelSpec{s}, nil
}

type composite []Store

func (c composite) flatten() ([]levelSpec, error) {
	var specs []levelSpec
	for _, store := range c {
		if store == nil {
			return nil, invalidOptions("a Composite holds a nil store")
		}
		inner, err := store.flatten()
		if err != nil {
			return nil, err
		}
		specs = append(specs, inner...)
	}
	return specs, nil
}
