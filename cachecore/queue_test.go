package cachecore_test

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

// jam holds every single read until it is released, and notes each pipeline of them.
type jam struct {
	released  chan struct{}
	mu        sync.Mutex
	deadlines []time.Time
}

func (j *jam) DialHook(next redis.DialHook) redis.DialHook { return next }

func (j *jam) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error {
		if kindOf(command) == "read" {
			<-j.released
		}
		return next(ctx, command)
	}
}

func (j *jam) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, commands []redis.Cmder) error {
		if deadline, _ := ctx.Deadline(); commands[0].Name() == "evalsha" {
			j.mu.Lock()
			j.deadlines = append(j.deadlines, deadline)
			j.mu.Unlock()
		}
		return next(ctx, commands)
	}
}

func TestReadsThatQueueShareRoundTripsAndKeepTheirDeadlines(t *testing.T) {
	const queued = 63
	lanes := max(runtime.GOMAXPROCS(0), 2)
	client, j := testenv.StartRedis(t).Client(t), &jam{released: make(chan struct{})}
	release := sync.OnceFunc(func() { close(j.released) })
	client.AddHook(j)
	c := open(t, options{Store: cachecore.Redis(client, cachecore.RedisOptions{Timeout: testenv.Patience})})
	t.Cleanup(release)
	calls := make([]*call, lanes+queued)
	for i := range calls {
		ok(t, c.Set(ctx, fmt.Sprint(i), fmt.Sprint("value ", i), 0))
	}
	get := func(ctx context.Context, key int) *call {
		return async(func() (string, error) { value, _, err := c.Get(ctx, fmt.Sprint(key)); return value, err })
	}
	for i := range calls {
		calls[i] = get(ctx, i)
	}
	testenv.Eventually(t, "the reads to queue", func() bool { return parkedIn("run") == queued })
	impatient, giveUp := context.WithCancel(ctx)
	leaver := get(impatient, 0)
	testenv.Eventually(t, "one more to queue", func() bool { return parkedIn("run") == queued+1 })
	giveUp()
	leaver.fails(t, context.Canceled)

	latest := time.Now().Add(testenv.Patience)
	release()
	for i, read := range calls {
		read.returns(t, fmt.Sprint("value ", i))
	}
	equal(t, "shared round trips", len(j.deadlines), 2)
	for _, deadline := range j.deadlines {
		equal(t, "a deadline that leaves out the time in the queue", deadline.After(latest), false)
	}
}
