package tier

import (
	"errors"
	"slices"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
)

// bytesWithoutRoom is what a client may hold of its values, or else one of them, while the budget has no room.
// It is as much as the engine reads from Redis at a time.
const bytesWithoutRoom = 256 << 10

type lookupResult = cachecore.Result[item.Item]

// lookups reads keys in order, as many at a time as the engine and the budget allow.
type lookups struct {
	client  *port.Client
	unread  []string
	results []lookupResult
}

// some returns at least one result, and at most that many.
func (l *lookups) some(most int) []lookupResult {
	if len(l.results) == 0 {
		l.lookUpRun(most)
	}
	return l.take(most)
}

// gather looks ahead until it has that many results, or there is no room for more.
func (l *lookups) gather(count int) {
	for hasRoom := true; hasRoom && len(l.results) < count; {
		hasRoom = l.lookUpRun(count)
	}
}

func (l *lookups) take(most int) (results []lookupResult) {
	count := min(most, len(l.results))
	results, l.results = l.results[:count:count], l.results[count:]
	return results
}

func (l *lookups) skip(count int) {
	skipped := l.take(count)
	clear(skipped)
	l.unread = l.unread[count-len(skipped):]
}

// release follows the use of the results that were taken.
func (l *lookups) release() {
	if len(l.results) == 0 {
		l.client.Sending.Release()
	}
}

// lookUpRun adds at least one result. The command that is being answered needs count in all.
func (l *lookups) lookUpRun(count int) (hasRoom bool) {
	c, before, keys := l.client, len(l.results), l.unread[:min(len(l.unread), commandsPerRun)]
	l.results = c.Cache.LookupRun(c.Ctx, slices.Grow(l.results, len(keys)), keys)
	kept, hasRoom := l.admit(l.results[before:])
	clear(l.results[before+kept:])
	l.results, l.unread = l.results[:before+kept], l.unread[kept:]
	// After a failure, each further key could take as long to fail.
	if err := failureAmong(l.results[len(l.results)-1:]); err != nil {
		for ; len(l.results) < count; l.unread = l.unread[1:] {
			l.results = append(l.results, lookupResult{Err: err})
		}
	}
	return hasRoom
}

// admit returns how many of the first results may be kept, which is at least one. The rest are looked up again.
func (l *lookups) admit(results []lookupResult) (kept int, hasRoom bool) {
	for kept < len(results) && l.client.Sending.TryAdd(results[kept].Value.Body) {
		kept++
	}
	hasRoom = kept == len(results)
	for bytes := 0; kept < len(results); kept++ {
		if bytes += len(results[kept].Value.Body); bytes > bytesWithoutRoom && kept > 0 {
			break
		}
	}
	return kept, hasRoom
}

func failureAmong(results []lookupResult) error {
	for i := range results {
		if err := results[i].Err; err != nil && !errors.Is(err, cachecore.ErrNotFound) {
			return err
		}
	}
	return nil
}

// misses returns those of the next keys that have no value, and keeps none of the others' values. It shows each
// result to visit.
func (l *lookups) misses(keys []string, visit func(key string, result *lookupResult)) (missed []string, err error) {
	for len(keys) > 0 && err == nil {
		part := l.some(len(keys))
		var more []string
		more, err = missesAmong(keys, part)
		for i := 0; i < len(part) && err == nil; i++ {
			visit(keys[i], &part[i])
		}
		missed, keys = append(missed, more...), keys[len(part):]
		clear(part)
		l.release()
	}
	l.skip(len(keys))
	return missed, err
}

func missesAmong(keys []string, results []lookupResult) (missed []string, err error) {
	for i := range results {
		if results[i].Err != nil {
			missed = append(missed, keys[i])
		}
	}
	return missed, failureAmong(results)
}
