// Package copies owns what the clients of a Native pod share: the copies of Redis's replies, the barrier that follows
// a write, the leases, and the digests of scripts. docs/native-keyspace.md gives the rules.
package copies

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/holdings"
	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// Options is what a Keyspace takes from its pod.
type Options struct {
	Plan   *plan.Plan
	Budget intake.Budget
	// Client leads to the tier's Redis, and stays the caller's to close.
	Client *redis.Client
	Herd   cachecore.HerdOptions
	// Memory is nil for a tier with no memory level.
	Memory cachecore.Store
	// Channel gets its Client here.
	Channel cachecore.ChannelOptions
	OnError func(error)
	// OnOpen gets the memory before it has any copy.
	OnOpen func(*cachecore.KeyedMirror[Copy])
	// Shard is nil for a Redis that is no Cluster.
	Shard *Shard
}

// Keyspace is one pod's view of a Redis.
type Keyspace struct {
	*Common
	Redis    *upstream.Server
	Lines    *upstream.Lines
	Mirror   *cachecore.KeyedMirror[Copy]
	Families *families.Table
	Usage    *families.Usage
	Tracking *tracking.Table
	// Keeps is set if the tier has a memory level.
	Keeps bool
	// ChannelName is OwnPrefix, and in a Cluster has the shard's hash tag.
	ChannelName string
	// OwnKeys are those that the pods keep in the channel's database.
	OwnKeys []string

	slots                 Slots
	plan                  *plan.Plan
	tier                  string
	budget                intake.Budget
	channel, subscription *redis.Client
	directory             *holdings.Directory
	claims                claims
	left                  sync.Once
	stop, stopHolding     context.CancelFunc
	workers               sync.WaitGroup

	// Before a copy is loaded, these note its kind. A change need not look for the kinds that never were.
	databases  atomic.Uint64
	hasReplies atomic.Bool
	seed       maphash.Seed
	recent     recentReads
	// searches has a token for each field of a large hash that Redis is asked for a lifetime.
	searches *rate.Limiter
}

// Open returns a Keyspace, which the caller must Close. A Redis that is down is no error.
func Open(o Options) (*Keyspace, error) {
	k := newKeyspace(o)
	o.Channel.Client = k.channel
	if !k.Keeps {
		o.Memory = cachecore.Memory(cachecore.MemoryOptions{MaxEntries: 1}) // it stays empty
	}
	_, err := cachecore.NewKeyedMirror(cachecore.MirrorOptions[Copy]{
		Options: cachecore.Options[Copy]{
			Store: o.Memory, Size: Copy.size, MaxKeySize: maxNameSize, MaxValueSize: 2 * int(o.Plan.BufferBytes()),
			Herd: o.Herd, Channel: o.Channel, OnError: o.OnError,
		},
		Tracker: k.subscription, CopiesOf: k.copiesOf, OnChange: hearing{k}.forgot, Sharded: k.IsShard(),
	}, func(mirror *cachecore.KeyedMirror[Copy]) cachecore.KeyTracker {
		k.Mirror = mirror
		k.directory = holdings.New(holdings.Options{
			Families: k.Families, Lines: k.Lines, Channel: o.Channel, Place: mirror.Holdings,
		})
		return hearing{k}
	})
	if err != nil {
		k.closeCommon()
		return nil, errors.Join(err, k.channel.Close(), k.subscription.Close())
	}
	o.OnOpen(k.Mirror)
	var ctx, holding context.Context
	ctx, k.stop = context.WithCancel(context.Background())
	holding, k.stopHolding = context.WithCancel(ctx)
	channel := func() cachecore.ChannelStats { return k.Mirror.Stats().Channel }
	k.workers.Go(func() { k.Redis.Watch(ctx) })
	k.workers.Go(func() { k.directory.Run(holding, channel) })
	k.workers.Go(func() { k.Tracking.WarnWhileCutOff(holding, channel) })
	k.workers.Go(func() { k.keepTouching(holding) })
	return k, nil
}

func newKeyspace(o Options) *Keyspace {
	members, earlierMembers, notes := o.Channel.KeyedKeys()
	k := &Keyspace{
		Keeps: o.Memory != nil, ChannelName: o.Channel.Name,
		OwnKeys: []string{members, earlierMembers, notes},
		plan:    o.Plan, tier: tierOf(o.Plan), budget: o.Budget, seed: maphash.MakeSeed(),
		searches: rate.NewLimiter(fieldsPerSecond, fieldsPerSecond), claims: claims{leaseTTL: o.Plan.Herd.LeaseTTL},
	}
	k.databases.Store(1)
	server := upstream.Options{
		Client: o.Client, ReplyLimit: o.Plan.BufferBytes() / 2, Channel: o.Plan.Channel.Name,
		OnRightsChange: func() { k.Mirror.Forget() },
	}
	if o.Shard != nil {
		k.Common, k.slots = o.Shard.Common, o.Shard.Slots
		server.Kind, server.Moments = o.Shard.Kind, &k.moments
	}
	k.Redis = upstream.New(server)
	k.Lines = k.Redis.NewLines(int(o.Plan.Channel.Server.DB), hearing{k})
	k.channel, k.subscription = k.Redis.ChannelClient(), k.Redis.SubscriptionClient()
	k.Families = families.NewTable(k.tier, families.Rules{Only: o.Plan.Keys.Only, Never: o.Plan.Keys.Never})
	k.Usage = families.NewUsage(k.Families)
	if o.Shard == nil {
		k.Common = NewCommon(o.Plan, k.channel)
		k.OwnKeys = append(k.OwnKeys, k.CommonKeys...)
	}
	k.Tracking = tracking.NewTable(k.Inboxes, k.Redis, k.Lines, func(keys []string) { k.Mirror.Drop(keys) })
	return k
}

func (k *Keyspace) closeCommon() {
	if !k.IsShard() {
		k.Common.Close()
	}
}

// Leave ends the pod's part in the channel. Commands that are under way go on.
func (k *Keyspace) Leave() {
	k.left.Do(func() {
		k.closeCommon()
		k.stopHolding()
		_, _, _ = k.Mirror.Close(), k.channel.Close(), k.subscription.Close()
	})
}

// Close leaves the channel, and closes every connection to Redis.
func (k *Keyspace) Close() {
	k.Leave()
	k.stop()
	k.workers.Wait()
	k.Lines.Close()
}

// Untracked is what the pod lacks to hear of changes, if anything. It then has no part in the channel.
func (k *Keyspace) Untracked() string {
	if id := k.Redis.Known(); id != nil {
		return id.Untracked
	}
	return ""
}

// CommandsSent counts those that went to Redis.
func (k *Keyspace) CommandsSent() int64 { return k.Redis.Sent.Value() }

// DescribeFamilies is [families.Table.Describe].
func (k *Keyspace) DescribeFamilies() []families.Description { return k.Families.Describe() }

// Lacks returns what the tier works without.
func (k *Keyspace) Lacks() []upstream.Lack { return k.Redis.Lacks() }

// MayKeep reports whether memory is in use.
func (k *Keyspace) MayKeep() bool { return k.Keeps && k.Untracked() == "" }

// CatchUp returns once memory has no copy that Redis had changed before the call.
func (k *Keyspace) CatchUp(ctx context.Context) (heard bool) {
	heard = !k.Lines.Home.Stalled() && k.Lines.Track(ctx) == nil
	if !heard {
		k.Mirror.Forget()
	}
	return heard
}

// copiesOf covers every database, since Redis does not say in which a key has changed.
func (k *Keyspace) copiesOf(keys []string) (names, tags []string) {
	databases := k.databases.Load()
	if k.Mirror.Leases().Any() {
		databases |= 1<<leasedDatabases - 1
	}
	names = make([]string, 0, len(keys)*bits.OnesCount64(databases))
	for ; databases != 0; databases &= databases - 1 {
		for _, key := range keys {
			names = append(names, item.KeyIn(bits.TrailingZeros64(databases), key))
		}
	}
	if k.hasReplies.Load() {
		for _, key := range keys {
			tags = append(tags, k.tagOf(key))
		}
	}
	return names, tags
}

// tagOf is short whatever the key. Two keys with one tag only cost each other a miss.
func (k *Keyspace) tagOf(key string) string {
	return string(binary.LittleEndian.AppendUint64(nil, maphash.String(k.seed, key)))
}
