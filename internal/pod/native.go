package pod

import (
	"context"
	"io"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

// nativeKeyspace is that of one Redis, or of a Cluster.
type nativeKeyspace interface {
	CommandsSent() int64
	DescribeFamilies() []families.Description
	Lacks() []upstream.Lack
	Warm(ctx context.Context, peer cachecore.Peer) (cachecore.Warmth, error)
	Offer(ctx context.Context, request []byte, w io.Writer, include func(string, item.Item) bool) error
	Close()
}

func (p *Pod) openNative(engine cachecore.Options[item.Item]) (err error) {
	options := copies.Options{
		Plan: p.Plan, Budget: p.Budget, Herd: engine.Herd, Channel: engine.Channel, OnError: engine.OnError,
		OnOpen: func(memory *cachecore.KeyedMirror[copies.Copy]) { insights.Follow(p.Insights, memory) },
	}
	// The keyspace follows the master by itself.
	options.Channel.Group, options.Channel.ServerMark = "", false
	if front := p.Plan.Levels[0]; front.Memory != nil {
		options.Memory = p.storeOf(front)
	}
	if p.Cache, err = cachecore.New(cachecore.Options[item.Item]{Store: cachecore.PassThrough()}); err != nil {
		return err
	}
	server := p.redis[p.Plan.Channel.Server.ID]
	var isSingle bool
	if options.Client, isSingle = server.client.(*redis.Client); !isSingle {
		cluster := shards.Open(shards.Options{
			Options: options, Node: server.node, Seeds: server.Addresses, Shared: server.client,
		})
		keys := shards.Strings{Cluster: cluster}
		p.native, p.Keys, p.Leases, p.sessions = cluster, keys, keys, native.ClusterSessions(cluster, p.implicit)
		return nil
	}
	keyspace, err := copies.Open(options)
	if err != nil {
		return err
	}
	keys := copies.Strings{Keyspace: keyspace, Database: int(server.DB)}
	p.Keys, p.Leases, p.Database = keys, copies.Leases{Strings: keys, MirrorLeases: keys.Mirror.Leases()}, keys.Database
	p.native, p.sessions = keyspace, native.Sessions(keyspace, p.implicit)
	return nil
}
