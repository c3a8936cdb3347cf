package cachecore

import (
	"cmp"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// Store describes a stack of levels. It holds no data: each [New] builds levels of its own.
// To bring a level of your own, see [Custom].
type Store interface {
	flatten() ([]levelSpec, error)
}

// levelSpec has one of memory, redis and custom set.
type levelSpec struct {
	memory *MemoryOptions
	redis  *RedisOptions
	client redis.UniversalClient
	custom *CustomOptions
	level  Level
}

const (
	minMemoryBytes = 1024
	defaultTimeout = 2 * time.Second
)

// MemoryOptions configures a memory level. With neither bound set, it holds 100,000 entries.
type MemoryOptions struct {
	// MaxBytes bounds the keys, values and per-entry overhead. See [Options.Size] for what a value counts.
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
	// Prefix places an entry at "Prefix:key". The default is "cachecore". Caches with one prefix read
	// each other's entries, so each type of value needs its own, or a [Hub].
	Prefix string
	// Name tells levels apart on a shared channel: caches name the same data alike. The default,
	// Prefix, is enough unless two of them use one prefix on different servers or databases.
	Name string
	// Compression applies to new entries. Those written with another stay readable.
	Compression Compression
	OnFailure   FailurePolicy
	// Timeout bounds each round trip if the client has ContextTimeoutEnabled, and otherwise only
	// connecting and retries. A write that takes longer to reach Redis has no effect. The default is 2 seconds.
	Timeout time.Duration
	// ServerMark makes an entry count only on the server that took it, so that a failover behind one
	// address cannot bring back what was invalidated. It needs the INFO command, and entries from
	// before it was set are misses. Sentinel and Cluster clients mark their entries without it.
	ServerMark bool
}

// Compression is an algorithm for values in a Redis or custom level.
type Compression uint8

// The algorithms.
const (
	NoCompression Compression = iota
	Gzip
	Deflate
	Zstd
)

// FailurePolicy is what reads do when a Redis or custom level fails. Writes always return [ErrUnavailable].
//
// Under either policy, a server that has failed is probed in the background, and no caller waits
// for it until it answers. Each server of a Cluster is judged by itself.
type FailurePolicy uint8

const (
	// Bypass goes on to the next level or the loader.
	Bypass FailurePolicy = iota
	// Fail returns [ErrUnavailable].
	Fail
)

// Redis is a level shared between processes, on one server, Sentinel or a Cluster. The client stays
// the caller's to close, after the cache.
func Redis(client redis.UniversalClient, options RedisOptions) Store {
	return levelSpec{client: client, redis: &options}
}

// Composite stacks stores, nearest first.
func Composite(stores ...Store) Store { return composite(stores) }

// PassThrough stores nothing. Every call loads, though concurrent ones still share a flight.
func PassThrough() Store { return composite(nil) }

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

// flatten fills the defaults into a copy, since one Store may serve several calls of New at once.
func (s levelSpec) flatten() (_ []levelSpec, err error) {
	switch {
	case s.memory != nil:
		err = s.memory.check()
	case s.redis != nil:
		s.redis = new(*s.redis)
		err = s.redis.complete(s.client)
	default:
		s.custom = new(*s.custom)
		err = s.custom.complete(s.level)
	}
	return []levelSpec{s}, err
}

func (s levelSpec) name() string {
	switch {
	case s.redis != nil:
		return s.redis.Name
	case s.custom != nil:
		return s.custom.Name
	default:
		return ""
	}
}

func (m *MemoryOptions) check() error {
	switch {
	case m.MaxBytes < 0 || m.MaxEntries < 0 || m.TTL < 0:
		return invalidOptions("MemoryOptions must not be negative")
	case m.MaxBytes > 0 && m.MaxBytes < minMemoryBytes:
		return invalidOptions("MemoryOptions.MaxBytes must be at least %d", minMemoryBytes)
	default:
		return nil
	}
}

func (r *RedisOptions) complete(client redis.UniversalClient) error {
	r.Prefix = cmp.Or(r.Prefix, defaultPrefix)
	r.Name, r.Timeout = cmp.Or(r.Name, r.Prefix), cmp.Or(r.Timeout, defaultTimeout)
	switch {
	case client == nil:
		return invalidOptions("a Redis level needs a client")
	case r.Compression > Zstd || r.OnFailure > Fail || r.Timeout < 0:
		return invalidOptions("RedisOptions has an unknown Compression or OnFailure, or a negative Timeout")
	case !slot.Steerable(r.Prefix):
		return invalidOptions("the prefix %q has a { that starts no whole hash tag", r.Prefix)
	default:
		return checkClient(client)
	}
}

func checkClient(client redis.UniversalClient) error {
	if ring, isRing := client.(*redis.Ring); isRing && len(ring.Options().Addrs) != 1 {
		return invalidOptions("a redis.Ring moves keys between servers that know nothing of each other, " +
			"so an invalidated value could come back; use a Cluster")
	}
	return nil
}

// completeLevels returns the levels of a store with their defaults, if they go together.
func completeLevels(store Store) ([]levelSpec, error) {
	specs, err := store.flatten()
	if err != nil {
		return nil, err
	}
	type place struct {
		client redis.UniversalClient
		prefix string
	}
	seen, belowShared := map[place]bool{}, false
	for _, s := range specs {
		switch {
		case s.redis != nil && seen[place{s.client, s.redis.Prefix}]:
			return nil, invalidOptions("two levels have the prefix %q on one Redis", s.redis.Prefix)
		case s.redis != nil:
			seen[place{s.client, s.redis.Prefix}], belowShared = true, true
		case s.custom != nil && !s.custom.Shared && belowShared:
			return nil, invalidOptions("a custom level that is not Shared must come before the levels that are")
		case s.custom != nil:
			belowShared = s.custom.Shared
		}
	}
	return specs, nil
}
