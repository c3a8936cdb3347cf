package shard

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/batch"
)

// QueueOptions configures a Queue.
type QueueOptions struct {
	Mode Mode
	// AtOnce bounds the round trips to each shard, and MaxSize the calls in one.
	AtOnce, MaxSize int
	// Gathers lets the goroutines that are ready to run join even a call that finds the queue free. That is
	// too slow for a hit, but costs little beside a load or a write's acknowledgements.
	Gathers bool
	// Closing, if set, makes one more call for the end of each round trip. Each caller gets its reply last.
	Closing func() Call
	// Send, if set, makes the round trip of a batch in the place of RunAtOnce.
	Send func(context.Context, Mode, ...Call) []*redis.Cmd
}

// Queue is where the single calls of many goroutines meet, to share a round trip. Each shard has its own
// batches, so that none waits for a slower one.
type Queue struct {
	QueueOptions
	set     *Set
	batches *batch.Batcher[*shard, queuedCall, []*redis.Cmd]
}

type queuedCall struct {
	Call
	since time.Time
}

// NewQueue returns an empty Queue.
func (s *Set) NewQueue(o QueueOptions) *Queue {
	if o.Send == nil {
		o.Send = s.RunAtOnce
	}
	return &Queue{o, s, batch.New[*shard, queuedCall, []*redis.Cmd](batch.Options{AtOnce: o.AtOnce, MaxSize: o.MaxSize})}
}

// Run is [Set.Run], where a single call that finds the queue busy goes with others.
func (q *Queue) Run(ctx context.Context, calls ...Call) (replies []*redis.Cmd) {
	var one *shard
	if len(calls) == 1 {
		one = q.set.shardOf(ctx, q.Mode, calls[0])
	}
	if one == nil || one.breaker.Open() {
		return q.set.Run(ctx, q.Mode, q.closed(calls)...)
	}
	if !q.Gathers && q.batches.Alone(one, func() { replies = q.set.RunAtOnce(ctx, q.Mode, q.closed(calls)...) }) {
		return replies
	}
	shared, i := q.batches.Add(one, queuedCall{calls[0], time.Now()}, func(queued []queuedCall) []*redis.Cmd {
		return q.runBatch(one, queued)
	})
	switch all, err := shared.Await(ctx); {
	case err != nil:
		return failAll(len(q.closed(calls)), ctx.Err())
	case q.Closing != nil:
		return []*redis.Cmd{all[i], all[len(all)-1]}
	default:
		return all[i : i+1]
	}
}

// runBatch counts the time in the queue against the timeout, unless the wait was this process's own doing.
func (q *Queue) runBatch(s *shard, queued []queuedCall) []*redis.Cmd {
	since := queued[0].since
	deadline := since.Add(s.Timeout)
	if time.Since(since) > s.Timeout/4 && s.deservesPatience(q.Mode, since) {
		deadline = time.Now().Add(s.Timeout * 3 / 4)
	}
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	calls := make([]Call, len(queued), len(queued)+1)
	for i := range queued {
		calls[i] = queued[i].Call
	}
	return q.Send(ctx, q.Mode, q.closed(calls)...)
}

func (q *Queue) closed(calls []Call) []Call {
	if q.Closing == nil {
		return calls
	}
	return append(calls, q.Closing())
}
