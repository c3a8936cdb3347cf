package redisstore

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// apartFor is how long sets keep a script each, after a Cluster has refused one for several slots. It does
// while one of them migrates, and a hosted one may always.
const apartFor = time.Second

// sendAsOne runs calls that each set one entry on one server as one script, since starting a script costs Redis
// more than a SET. Deletes stay apart, because a full Redis must take them.
func (s *Store) sendAsOne(ctx context.Context, mode shard.Mode, calls ...shard.Call) []*redis.Cmd {
	return s.runAsOne(ctx, mode, calls, s.Shards.RunAtOnce)
}

func (s *Store) runAsOne(
	ctx context.Context, mode shard.Mode, calls []shard.Call,
	run func(context.Context, shard.Mode, ...shard.Call) []*redis.Cmd,
) []*redis.Cmd {
	if refused := s.lastRefusedAcross.Load(); len(calls) == 1 || refused != nil && time.Since(*refused) < apartFor {
		return run(ctx, mode, calls...)
	}
	all := s.writeCall(ctx)
	shared := len(all.Args)
	for _, c := range calls {
		all.Keys, all.Args, all.Size = append(all.Keys, c.Keys...), append(all.Args, c.Args[shared:]...), all.Size+c.Size
	}
	if s.Shards.IsCluster() {
		all.Args = append(appendTexts([]any{len(all.Keys)}, all.Keys), all.Args...)
		all.Script, all.Keys = s.scripts.writeAcross, all.Keys[:2]
	}
	reply := run(ctx, mode, all)[0]
	parts, err := reply.Slice()
	if s.Shards.IsCluster() && err != nil && !redisnode.IsDown(err) && !redisnode.HasCode(err, "RESERVED", "OOM", "LATE") {
		s.lastRefusedAcross.Store(new(time.Now()))
		return run(ctx, mode, calls...)
	}
	replies := slices.Repeat([]*redis.Cmd{reply}, len(calls))
	if err == nil {
		for i := range replies {
			replies[i] = redis.NewCmdResult([]any{shard.Part[string](parts, i), shard.Part[string](parts, len(calls))}, nil)
		}
	}
	return replies
}

// Together is how the entries of a WriteTogether are sent. The zero value does for any Store.
type Together struct {
	// Follower goes behind them. On a Cluster it does so only behind one.
	Follower *shard.Follower
	// Impatient has them all fail with ErrReserved, where they would wait for another's reservation of one.
	Impatient bool
}

// WriteTogether sets entries in their order, with one script for each server. It returns for each the token that
// it revoked, if any, and its failure.
func (s *Store) WriteTogether(
	ctx context.Context, changes []Change, how Together,
) (revoked []string, failures []error) {
	ctx, cancel := shard.UntilDeadline(ctx)
	defer cancel()
	if !s.Shards.IsCluster() || len(changes) == 1 {
		call := s.writeCall(ctx, changes...)
		call.Follower = how.Follower
		reply := s.Shards.Run(ctx, shard.Ordered, call)[0]
		if how.Impatient && isReserved(reply) {
			return nil, slices.Repeat([]error{ErrReserved}, len(changes))
		}
		revoked, err := s.allRevokedBy(s.repeatWhileReserved(ctx, shard.Ordered, call, NoTicket, reply))
		return revoked, slices.Repeat([]error{err}, len(changes))
	}
	revoked, failures = make([]string, len(changes)), make([]error, len(changes))
	keys := make([]string, len(changes))
	for i := range changes {
		keys[i] = s.valueKey(changes[i].Key)
	}
	var servers sync.WaitGroup
	for _, share := range s.Shards.Split(ctx, keys) {
		servers.Go(func() {
			for part := range slices.Chunk(share, SetsPerScript) {
				calls := make([]shard.Call, len(part))
				for n, i := range part {
					calls[n] = s.writeCall(ctx, changes[i])
				}
				for n, reply := range s.runAsOne(ctx, shard.Ordered, calls, s.Shards.Run) {
					reply = s.repeatWhileReserved(ctx, shard.Ordered, calls[n], NoTicket, reply)
					revoked[part[n]], failures[part[n]] = s.revokedBy(reply)
				}
			}
		})
	}
	servers.Wait()
	return revoked, failures
}
