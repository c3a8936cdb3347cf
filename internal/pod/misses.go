package pod

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// missReasons has a count for each reason that this pod can find, by its name.
func (p *Pod) missReasons() map[string]int64 {
	counts := map[string]int64{}
	for reason := range report.MissReasonCount {
		count := p.ProxyMisses[reason].Load()
		switch reason {
		case report.MissUnreported:
			continue
		case report.MissAbsent:
			count += p.APIReads[backend.Miss].Value() + p.RESPReads[backend.Miss].Value()
		case report.MissNotHeld:
			count += p.RESPReads[backend.Bypass].Value()
		case report.MissCollapsed:
			for _, tally := range p.tallies() {
				count += tally[backend.Collapsed].Value()
			}
		}
		if len(p.Plan.Levels) == 0 && reason != report.MissCollapsed && reason != report.MissError {
			reason = report.MissPassThrough // no change at the origin would make it a hit
		}
		counts[reason.String()] += count
	}
	return counts
}

// families returns none in keyspace Tier.
func (p *Pod) families() []families.Description {
	if p.native == nil || p.Plan.Levels[0].Memory == nil {
		return nil
	}
	return p.native.DescribeFamilies()
}

// evictions counts only the deepest level, since what a nearer one evicts is still a hit.
func (p *Pod) evictions(stats *cachecore.Stats) (inMemory, inRedis int64) {
	if len(p.Plan.Levels) == 0 {
		return 0, 0
	}
	depth := len(p.Plan.Levels) - 1
	if level := p.Plan.Levels[depth].Redis; level != nil {
		return 0, p.metrics.redisEvictions.read(p.redis[level.Server.ID])
	}
	return int64(stats.Levels[depth].Evictions), 0
}

// infoTimeout is short, because a report must also come while Redis does not answer.
const infoTimeout = 250 * time.Millisecond

// redisEvictions counts the keys that a Redis has evicted since this pod first asked it.
type redisEvictions struct {
	asking rate.Sometimes
	known  bool
	last   int64
	total  atomic.Int64
}

func newRedisEvictions() *redisEvictions {
	return &redisEvictions{asking: rate.Sometimes{Interval: pingInterval}}
}

func (e *redisEvictions) read(server *redisServer) int64 {
	if server.failure.Load() == nil {
		e.asking.Do(func() {
			if evicted, err := evictedKeys(server.client); err == nil {
				if e.known { // a server that restarts counts from zero
					e.total.Add(max(evicted-e.last, 0))
				}
				e.last, e.known = evicted, true
			}
		})
	}
	return e.total.Load()
}

func evictedKeys(client redis.UniversalClient) (int64, error) {
	ctx, cancel := context.WithTimeout(context.Background(), infoTimeout)
	defer cancel()
	var sum atomic.Int64
	add := func(ctx context.Context, server *redis.Client) error {
		info := server.InfoMap(ctx, "stats")
		if info.Err() != nil {
			return info.Err()
		}
		evicted, err := strconv.ParseInt(info.Item("Stats", "evicted_keys"), 10, 64)
		sum.Add(evicted)
		return err
	}
	var err error
	switch client := client.(type) {
	case *redis.ClusterClient:
		err = client.ForEachMaster(ctx, add)
	case *redis.Client:
		err = add(ctx, client)
	}
	return sum.Load(), err
}
