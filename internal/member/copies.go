package member

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	maxAttempts              = 3
	firstPause, longestPause = time.Minute, time.Hour
)

// copies watches a replica's attempts to copy its master. Each one forks the master, and a replica that
// cannot load what it is sent asks again at once.
type copies struct {
	// sentBefore is the master's count of copies when this replica was first seen unlinked, in its run masterRun.
	sentBefore int64
	masterRun  string

	// failure is set from when the attempts were stopped until one succeeds.
	failure string
	epoch   uint64
	pause   time.Duration
	retry   time.Time
}

// mayTry is true at once for another master.
func (c *copies) mayTry(epoch uint64) bool { return epoch != c.epoch || time.Now().After(c.retry) }

// checkCopies stops a replica that the master at a host has sent too many.
func (m *supervisor) checkCopies(ctx context.Context, host string, epoch uint64) {
	c, peer := &m.copies, m.config.Connect(host, plan.RedisTLSPort, sentinel.User)
	defer func() { _ = peer.Close() }()
	master, err := infoOf(ctx, peer)
	if err != nil {
		return
	}
	sent := master.Number("sync_full")
	if run := master.Identity().RunID; run != c.masterRun {
		c.masterRun, c.sentBefore = run, sent
	}
	if sent-c.sentBefore <= maxAttempts {
		return
	}
	own, _ := infoOf(ctx, m.server.client) // it has just answered, and only the message needs it
	c.failure = fmt.Sprintf("%s dropped each copy that %s sent it; it may be too old for their format, "+
		"or writes may come faster than it can follow", own.Identity().Program(), master.Identity().Program())
	c.pause = min(max(2*c.pause, firstPause), longestPause)
	c.masterRun, c.epoch, c.retry = "", epoch, time.Now().Add(c.pause)
	m.stopRedis(c.failure)
}

func infoOf(ctx context.Context, server *redis.Client) (redisnode.Info, error) {
	ctx, cancel := context.WithTimeout(ctx, sentinel.CallTimeout/2)
	defer cancel()
	text, err := server.Info(ctx).Result()
	return redisnode.ParseInfo(text), err
}
