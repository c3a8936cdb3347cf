package tier

import (
	"errors"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// reader answers reads from the nearest level that has each key.
type reader struct {
	*port.Client
	leases *lease.Holder
}

func (r reader) lookUp(keys []string) *lookups { return &lookups{client: r.Client, unread: keys} }

func (r reader) read(c call) wire.Reply {
	keys := c.appendKeys(nil)
	return r.answer(c, r.lookUp(keys), keys)
}

// answerRun writes each reply as soon as it has its values, so that large ones are not held together.
func (r reader) answerRun(calls []call) {
	var keys []string
	ends := make([]int, len(calls)+1)
	for i, c := range calls {
		keys = c.appendKeys(keys)
		ends[i+1] = len(keys)
	}
	l := r.lookUp(keys)
	for i, c := range calls {
		r.Reply(r.answer(c, l, keys[ends[i]:ends[i+1]]))
		l.release()
	}
}

// answer takes the command's keys from the lookups.
func (r reader) answer(c call, l *lookups, keys []string) wire.Reply {
	switch c.name {
	case "mget":
		return r.writeValues(l, keys, cachecore.Hit)
	case "exists":
		return r.countFound(l, keys)
	default:
		return r.answerOneKey(c, l.some(1), cachecore.Hit)
	}
}

func (r reader) answerOneKey(c call, results []lookupResult, source cachecore.Source) wire.Reply {
	defer clear(results) // the run's other results share their array
	if err := failureAmong(results); err != nil {
		return wire.FailureOf(c.name, err)
	}
	v := &view{Backend: r.Backend}
	if result := &results[0]; result.Err == nil {
		v.only = slot{Value: result.Value, Found: true, TTL: result.TTL}
	}
	r.count(r.ViewKey(c.args[1]), &results[0], source)
	return c.apply(v, c.args)
}

func (r reader) get(c call) wire.Reply {
	if r.leases.Implicit() {
		return r.getOrLease(c)
	}
	key := r.Key(c.args[1])
	result, err := r.Cache.Lookup(r.Ctx, key)
	if err != nil && !errors.Is(err, cachecore.ErrNotFound) {
		return wire.FailureOf("get", err)
	}
	result.Err = err
	r.count(key, &result, cachecore.Hit)
	if err != nil {
		return wire.Null
	}
	r.Sending.TryAdd(result.Value.Body) // one value is sent even with no room, since it is here already
	return wire.Bulk(result.Value.Body)
}

func (r reader) getOrLease(c call) wire.Reply {
	keys := c.appendKeys(nil)
	results, source := r.lookUp(keys).some(1), cachecore.Hit
	if errors.Is(results[0].Err, cachecore.ErrNotFound) && r.leases.Await(keys) {
		results, source = r.lookUp(keys).some(1), cachecore.Shared
	}
	if results[0].Err == nil {
		r.leases.Found(keys...)
	}
	return r.answerOneKey(c, results, source)
}

func (r reader) mget(c call) wire.Reply {
	keys := c.appendKeys(nil)
	l := r.lookUp(keys)
	if !r.leases.Implicit() {
		return r.writeValues(l, keys, cachecore.Hit)
	}
	l.gather(len(keys))
	hasAll := len(l.results) == len(keys)
	missed, err := missesAmong(keys, l.results)
	if !hasAll {
		missed, err = l.misses(keys, func(string, *lookupResult) {})
	}
	if err != nil {
		return wire.FailureOf("mget", err)
	}
	source := cachecore.Hit
	if r.leases.Await(missed) {
		source = cachecore.Shared
	}
	if !hasAll || source == cachecore.Shared {
		r.Sending.Release()
		l = r.lookUp(keys)
	}
	return r.writeValues(l, keys, source)
}

// writeValues answers MGET. It has all the values before it writes one, if there is room for them. Otherwise it reads
// the rest as the client takes them, and a failure can then only end the connection.
func (r reader) writeValues(l *lookups, keys []string, source cachecore.Source) wire.Reply {
	l.gather(len(keys))
	part := l.take(len(keys))
	if err := failureAmong(part); err != nil {
		l.skip(len(keys) - len(part))
		return wire.FailureOf("mget", err)
	}
	wire.WriteArrayStart(r.Out, len(keys))
	for {
		r.writePart(keys, part, source)
		if keys = keys[len(part):]; len(keys) == 0 {
			return wire.Reply{}
		}
		l.release()
		if r.Out.Flush() != nil || r.Budget.AwaitHeap(r.Ctx) != nil {
			break
		}
		if part = l.some(len(keys)); failureAmong(part) != nil {
			keys = keys[len(part):]
			break
		}
	}
	l.skip(len(keys))
	r.CutOff()
	return wire.Reply{}
}

func (r reader) writePart(keys []string, part []lookupResult, source cachecore.Source) {
	for i := range part {
		r.count(keys[i], &part[i], source)
		if part[i].Err == nil {
			r.leases.Found(keys[i])
			wire.WriteBulk(r.Out, part[i].Value.Body)
		} else {
			r.Reply(wire.Null)
		}
	}
	clear(part) // later results share their array
}

func (r reader) countFound(l *lookups, keys []string) wire.Reply {
	missed, err := l.misses(keys, func(key string, result *lookupResult) { r.count(key, result, cachecore.Hit) })
	if err != nil {
		return wire.FailureOf("exists", err)
	}
	return wire.Number(int64(len(keys) - len(missed)))
}
