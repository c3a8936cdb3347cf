package cachecore

import (
	"fmt"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/coherence"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/keylock"
	"github.com/cachetier/cachetier/cachecore/internal/lease"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/life"
)

// Cache is safe for concurrent use. A lifetime of zero, wherever one is asked for, never expires.
type Cache[V any] struct {
	options  Options[V]
	levels   *levels.Stack[V]
	resolver *flight.Resolver[V]
	replica  *coherence.Replica[V]
	leases   *lease.Leases[V]
	counters *counters
	// updating lines up this process's updates of a key, so that only other processes cause retries.
	updating keylock.Table

	// calls is the work that callers began. It ends before background, which that work needs to finish.
	calls, background *life.Span
	closeOnce         sync.Once
}

// New builds a cache, which the caller must Close. With a channel it waits for the first attempt
// to join, but a Redis that is down is no error: the cache connects when it can.
func New[V any](options Options[V]) (*Cache[V], error) {
	if err := options.complete(); err != nil {
		return nil, err
	}
	return newCache(options, formatOf(options.Codec, options.LevelCodecs, options.Size), nil)
}

// tracker makes the tracking of a cache that is about to join its channel.
type tracker[V any] func(*Cache[V]) *channel.Tracking

func newCache[V any](o Options[V], f valueFormat[V], track tracker[V]) (*Cache[V], error) {
	specs, err := completeLevels(o.Store)
	if err == nil {
		err = checkLevelCodecs(o.LevelCodecs, specs)
	}
	if err != nil {
		return nil, err
	}
	c := &Cache[V]{options: o, counters: newCounters(), calls: life.Begin(), background: life.Begin()}
	b := newStackBuilder(c, f)
	c.levels = b.build(specs)
	if o.OnEviction != nil {
		c.tellEvictions(o.OnEviction)
	}
	c.replica = coherence.New(coherence.Options[V]{
		Calls: c.calls, Background: c.background, Levels: c.levels, Codec: f.codec(""), Group: o.Channel.Group,
	})
	mode := flight.ChannelMode{
		HasChannel: o.Channel.Client != nil, Receives: o.Channel.Client != nil && o.Channel.Role != SendOnly,
		Eventual: o.Channel.Eventual, MaxStaleness: o.Channel.MaxStaleness,
	}
	c.resolver = flight.NewResolver(flight.Options[V]{
		Life: c.calls, Levels: c.levels, ChannelMode: mode, Announce: c.replica.Announce, Failures: loadFailures,
		LoadTimeout: o.Herd.LoadTimeout, LeaseTTL: o.Herd.LeaseTTL, RefreshAhead: o.Herd.RefreshAhead,
		NegativeTTL: o.Herd.NegativeTTL, RetryBackoff: o.Herd.RetryBackoff, Retries: o.Herd.Retries,
		MaxConcurrentLoads: o.Herd.MaxConcurrentLoads, MaxWaiters: o.Herd.MaxWaiters, SoftTimeout: o.Herd.SoftTimeout,
	})
	c.leases = lease.New(c.levels, c.resolver, c.replica)
	if ch := o.Channel; mode.HasChannel {
		var onLease func(channel.Message)
		if mode.Receives {
			onLease = c.leases.Local.Receive
		}
		var tracking *channel.Tracking
		if track != nil {
			tracking = track(c)
		}
		c.replica.Join(channel.Options{
			Clock: c.levels.Clock, Shards: b.shardsOf(ch.Client, channel.CommandTimeout), ServerMark: ch.ServerMark,
			Name: ch.Name, Acknowledged: !ch.Eventual, BareKeys: ch.BareKeys, MaxStaleness: ch.MaxStaleness,
			Tracking: tracking,
		}, ch.Role != ReceiveOnly, onLease)
	}
	c.replica.Replay.Follow()
	return c, nil
}

// Close ends the flights under way with [ErrClosed], frees their leases and leaves the channel.
// It cancels the context of running loaders, but does not wait for them. It may be called again.
func (c *Cache[V]) Close() error {
	c.closeOnce.Do(func() {
		c.levels.Memory.StopHits()
		c.calls.End()
		c.replica.Close()
		c.background.End()
		c.levels.Memory.Close()
	})
	return nil
}

// check refuses a closed cache, a negative lifetime and bad keys.
func (c *Cache[V]) check(lifetime time.Duration, keys ...string) error {
	if c.calls.Context().Err() != nil {
		return ErrClosed
	}
	if lifetime < 0 {
		return fmt.Errorf("%w: %s", ErrInvalidLifetime, lifetime)
	}
	for _, key := range keys {
		if key == "" || len(key) > c.options.MaxKeySize {
			return fmt.Errorf("%w: it has %d bytes, and must have 1 to %d", ErrInvalidKey, len(key), c.options.MaxKeySize)
		}
	}
	return nil
}

func (c *Cache[V]) checkLoad(noLoader bool, lifetime time.Duration, keys ...string) error {
	if noLoader {
		return ErrNilLoader
	}
	return c.check(lifetime, keys...)
}
