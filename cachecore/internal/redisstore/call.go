package redisstore

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/batch"
)

// call is one run of a script. Its arguments are untyped because go-redis takes them so.
type call struct {
	script *redis.Script
	keys   []string
	args   []any
}

// run sends the calls in one round trip, and a second only to servers that lack a script.
// Each command carries its own error.
func (s *Store) run(ctx context.Context, calls ...call) []*redis.Cmd {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	if len(calls) == 1 {
		return []*redis.Cmd{calls[0].script.Run(ctx, s.Client, calls[0].keys, calls[0].args...)}
	}
	replies := make([]*redis.Cmd, len(calls))
	pipe := s.Client.Pipeline()
	for i, c := range calls {
		replies[i] = c.script.EvalSha(ctx, pipe, c.keys, c.args...)
	}
	flush(ctx, pipe)
	for i, c := range calls {
		if redis.HasErrorPrefix(replies[i].Err(), "NOSCRIPT") {
			replies[i] = c.script.Eval(ctx, pipe, c.keys, c.args...)
		}
	}
	flush(ctx, pipe)
	return replies
}

// flush executes a pipeline, and hands a failure of the whole to the commands left with no reply.
func flush(ctx context.Context, pipe redis.Pipeliner) {
	commands, err := pipe.Exec(ctx)
	if err == nil {
		return
	}
	for _, command := range commands {
		if reply, ok := command.(*redis.Cmd); ok && reply.Err() == nil && reply.Val() == nil {
			reply.SetErr(err)
		}
	}
}

// queue is where the single calls of many goroutines meet, to share a round trip. go-redis's own
// AutoPipeline would do this, but is experimental, and belongs to the caller's client.
type queue = batch.Batcher[queuedCall, []*redis.Cmd]

type queuedCall struct {
	call
	since time.Time
}

// newQueue returns nil for a Cluster, where a pipeline would wait for its slowest server.
func (s *Store) newQueue(lanes, maxSize int) *queue {
	if _, isCluster := s.Client.(*redis.ClusterClient); isCluster {
		return nil
	}
	return batch.New(lanes, maxSize, func(queued []queuedCall) []*redis.Cmd {
		// Time in the queue counts, or a frozen Redis would hold the last batch for a timeout of each before it.
		ctx, cancel := context.WithDeadline(context.Background(), queued[0].since.Add(s.Timeout))
		defer cancel()
		calls := make([]call, len(queued))
		for i, q := range queued {
			calls[i] = q.call
		}
		return s.run(ctx, calls...)
	})
}

// runVia is run, where a single call that finds the queue busy goes with others.
func (s *Store) runVia(ctx context.Context, q *queue, calls ...call) (replies []*redis.Cmd) {
	if q == nil || len(calls) != 1 {
		return s.run(ctx, calls...)
	}
	if q.Alone(func() { replies = s.run(ctx, calls...) }) {
		return replies
	}
	shared, i := q.Add(queuedCall{calls[0], time.Now()})
	select {
	case <-shared.Done:
		return shared.Result[i : i+1]
	case <-ctx.Done():
		return []*redis.Cmd{redis.NewCmdResult(nil, ctx.Err())}
	}
}
