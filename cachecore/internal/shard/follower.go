package shard

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// Follower is a call that goes behind another, in its first round trip.
type Follower struct {
	Call
	// Reply stays nil unless it ran after the other had succeeded. It may have run all the same.
	Reply *redis.Cmd
	sent  bool
}

// KeepsOrder reports whether a call and its Follower can be sent to one server.
func (s *Set) KeepsOrder() bool {
	_, isSingle := s.Client.(*redis.Client)
	return isSingle || s.IsCluster()
}

// sendFollowed goes past a Cluster's client, which would redirect each of the two by itself.
func (s *shard) sendFollowed(ctx context.Context, key string, first *redis.Cmd, f *Follower) {
	f.sent = true
	server := s.Client
	if s.IsCluster() {
		master, err := s.cluster.MasterForKey(ctx, key)
		if err != nil {
			send(ctx, s.Client, []*redis.Cmd{first}, true)
			return
		}
		server = master
	}
	behind := f.command(ctx, "evalsha", f.Script.hash, nil)
	send(ctx, server, []*redis.Cmd{first, behind}, true)
	switch err := first.Err(); {
	case err == nil:
		f.Reply = behind
	case s.IsCluster() && (redisnode.HasCode(err, "MOVED", "ASK", "READONLY", "CLUSTERDOWN") || wasNotSent(err)):
		first.SetErr(nil)
		send(ctx, s.Client, []*redis.Cmd{first}, true)
	}
}
