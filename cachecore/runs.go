package cachecore

import (
	"context"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
)

// runBytes bounds the entries that one run reads from Redis, as it does a first read of one.
const runBytes = 256 << 10

// LookupRun is for servers. It is Lookup for keys in turn, with the error in [Result.Err], and no result is
// older than one before it. The keys that memory lacks share their round trips. It appends to results those of
// the first keys, at least one, and stops where more would take much memory or be out of order.
func (c *Cache[V]) LookupRun(ctx context.Context, results []Result[V], keys []string) []Result[V] {
	before := len(results)
	if l := c.levels.SoleRedis(); l != nil && len(keys) > 1 && !l.Redis.Failing() && c.check(0, keys...) == nil {
		results = c.lookupTogether(ctx, l, results, keys)
	}
	if len(results) > before || len(keys) == 0 {
		return results
	}
	return append(results, withError(c.Lookup(ctx, keys[0])))
}

func withError[V any](result Result[V], err error) Result[V] {
	result.Err = err
	return result
}

func (c *Cache[V]) lookupTogether(
	ctx context.Context, l *levels.External[V], results []Result[V], keys []string,
) []Result[V] {
	held, lacking := make([]*entry.Entry[V], len(keys)), make([]string, 0, len(keys))
	for i, key := range keys {
		if held[i], _ = c.levels.Memory.Hit(key, 0); held[i] == nil {
			lacking = append(lacking, key)
		}
	}
	absent, answers := c.readLacking(ctx, l, lacking)
	first := len(results)
	for i, key := range keys {
		switch {
		case held[i] != nil:
			// It stands in the order of the reads from Redis only if it has lasted through them.
			e, now := c.levels.Memory.Hit(key, 0)
			if e != held[i] {
				return results
			}
			c.counters.frontHits.Add(1)
			results = append(results, withError(resultOf(e, now, Hit, 0)))
		case absent > 0:
			absent--
			c.levels.CountMiss()
			results = append(results, withError(c.looked(flight.Answer[V]{})))
		case len(answers) == 0 || answers[0].Entry != nil && answers[0].Level != l.Depth && len(results) > first:
			return results
		default:
			results, answers = append(results, withError(c.looked(answers[0]))), answers[1:]
		}
	}
	return results
}

// readLacking returns how many of the first keys are absent, and the answers for some that follow them.
func (c *Cache[V]) readLacking(
	ctx context.Context, l *levels.External[V], keys []string,
) (absent int, answers []flight.Answer[V]) {
	end := len(keys)
	if end > 1 {
		sizes, err := l.Redis.Sizes(ctx, l.ReadMode(), keys)
		if err != nil { // a read by itself reports that
			return 0, nil
		}
		for absent < len(keys) && sizes[absent] < 0 {
			absent++
		}
		end = absent
		for bytes := int64(0); end < len(keys); end++ {
			if bytes += max(sizes[end], 0); bytes > runBytes && end > absent {
				break
			}
		}
	}
	if end == absent {
		return absent, nil
	}
	return absent, c.resolver.Look(ctx, flight.Request[V]{}, keys[absent:end]...)
}

// Write is one value of a [Cache.SetRun].
type Write[V any] struct {
	Key      string
	Value    V
	Lifetime time.Duration
	// Err is what Set would have returned.
	Err error
}

// SetRun is for servers. It is Set for writes in turn, which share their round trips and their message to
// the other replicas. Until it returns, a reader may see some of them and not others.
func (c *Cache[V]) SetRun(ctx context.Context, writes []Write[V]) {
	if !c.levels.WritesTogether() {
		for i, w := range writes {
			writes[i].Err = c.Set(ctx, w.Key, w.Value, w.Lifetime)
		}
		return
	}
	room, together := make([]levels.Write[V], len(writes)), make([]*levels.Write[V], 0, len(writes))
	lastOf := make(map[string]*levels.Write[V], len(writes))
	for i, w := range writes {
		e, encoded, err := c.prepare(ctx, w.Key, w.Value, w.Lifetime, nil)
		if writes[i].Err = err; err != nil {
			continue
		}
		last := lastOf[w.Key]
		if last == nil {
			last = &room[i]
			lastOf[w.Key], together = last, append(together, last)
		}
		*last = levels.Write[V]{Key: w.Key, Entry: e, Record: encoded.Record}
	}
	if len(together) == 0 {
		return
	}
	err := c.replica.SetTogether(ctx, together)
	for i, w := range writes {
		if w.Err == nil {
			writes[i].Err = errors.Join(lastOf[w.Key].Err, err)
		}
	}
}
