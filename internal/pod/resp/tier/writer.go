package tier

import (
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// turnsPerKey is one because more would be smaller, and conflict more often with those of other pods.
const turnsPerKey = 1

// turnPatience is how long one update may hold up the next.
const turnPatience = 100 * time.Millisecond

// writer runs the commands that change keys: atomically, unless they do not depend on what is there.
type writer struct {
	*port.Client
	leases *lease.Holder
	// turns are shared by the pod's sessions.
	turns         *batch.Batcher[string, call, updated]
	hasRedisLevel bool
}

// updated is the outcome of commands that ran together.
type updated struct {
	answers []wire.Reply
	// found is set if a key has a value afterwards.
	found bool
}

func (w writer) write(c call) wire.Reply {
	switch {
	case c.onlyOverwrites() && (c.keys == oneKey || !w.hasRedisLevel):
		return w.overwrite(c)
	case c.keys == oneKey:
		return w.update([]call{c})[0]
	}
	answers, err := w.applyTogether([]call{c})
	if err != nil {
		return wire.FailureOf(c.name, err)
	}
	return answers[0]
}

// set lets the commonest write go without a view, which would be most of its garbage.
func (w writer) set(c call) wire.Reply {
	o, valid := wire.ParseOptions(c.args[3:], true)
	expiry, refusal := o.Expiry("set")
	if !valid || looksAtKey(o) || refusal.Failed() || expiry.Lifetime < 0 {
		return w.write(c)
	}
	key := w.Key(c.args[1])
	w.leases.Found(key)
	value, lifetime := w.Expiring(valueOf(c.args[2]), expiry.Lifetime, expiry.At)
	return wire.Outcome("set", w.Cache.Set(w.Ctx, key, value, lifetime))
}

// overwrite runs a write that does not depend on what is there. It needs no Redis level, and one
// round trip fewer than an update.
func (w writer) overwrite(c call) wire.Reply {
	v := &view{Backend: w.Backend, db: c.db, slots: map[string]*slot{}}
	for _, key := range c.appendKeys(nil) {
		v.slots[key] = &slot{}
	}
	answer := c.apply(v, c.args)
	if answer.Failed() {
		return answer
	}
	for key, s := range v.slots {
		var err error
		if s.Found {
			w.leases.Found(key)
			err = w.Cache.Set(w.Ctx, key, s.Value, s.TTL)
		} else {
			err = w.Cache.Invalidate(w.Ctx, key)
		}
		if err != nil {
			return wire.FailureOf(c.name, err)
		}
	}
	return answer
}

// answerOverwrites is overwrite for a run of commands with one key each.
func (w writer) answerOverwrites(calls []call) {
	writes := make([]cachecore.Write[item.Item], 0, len(calls))
	answers := make([]wire.Reply, 0, len(calls))
	v := &view{Backend: w.Backend}
	for _, c := range calls {
		v.only = slot{}
		answer := c.apply(v, c.args)
		if v.only.Found {
			key := w.Key(c.args[1])
			w.leases.Found(key)
			writes = append(writes, cachecore.Write[item.Item]{Key: key, Value: v.only.Value, Lifetime: v.only.TTL})
		} else if !answer.Failed() { // its time is over, so it deletes
			break
		}
		answers = append(answers, answer)
	}
	w.Cache.SetRun(w.Ctx, writes)
	for i, answer := range answers {
		if !answer.Failed() {
			answer, writes = wire.Outcome(calls[i].name, writes[0].Err), writes[1:]
		}
		w.Reply(answer)
	}
	if rest := calls[len(answers):]; len(rest) > 0 {
		w.Reply(w.overwrite(rest[0]))
		w.answerOverwrites(rest[1:])
	}
}

// del goes key by key where the keys cannot go together. An invalidation is never refused for that.
func (w writer) del(c call) wire.Reply {
	keys := c.appendKeys(nil)
	u, err := w.apply([]call{c}, keys, nil)
	answer := u.answers[0]
	if errors.Is(err, cachecore.ErrNotAtomic) {
		answer, err = wire.Number(0), nil
		for i := 0; i < len(keys) && err == nil; i++ {
			var found bool
			found, err = w.deleteOne(keys[i])
			answer.Number += wire.Boolean(found).Number
		}
	}
	if err != nil {
		_ = w.Cache.Invalidate(w.Ctx, keys...) // with Redis down, memory at least lets go
		return wire.FailureOf("del", err)
	}
	return answer
}

func (w writer) deleteOne(key string) (found bool, err error) {
	if !w.hasRedisLevel {
		found, err = w.Cache.Contains(w.Ctx, key)
		return found, errors.Join(err, w.Cache.Invalidate(w.Ctx, key))
	}
	err = w.Cache.Update(w.Ctx, []string{key}, func(slots map[string]*slot) error {
		found = slots[key].Found
		slots[key].Delete()
		return nil
	})
	return found, err
}

// update runs commands that are all on one key. Those of other connections that meet them share the update.
func (w writer) update(calls []call) []wire.Reply {
	key := w.Key(calls[0].args[1])
	turn, place := w.turns.Do(key, calls, func(all []call) updated { return w.applyInOrder(key, all) })
	if turn.answers == nil {
		return slices.Repeat([]wire.Reply{wire.Failure("ERR a command on this key has panicked")}, len(calls))
	} else if turn.found {
		w.leases.Found(key)
	}
	return turn.answers[place : place+len(calls)]
}

func (w writer) applyInOrder(key string, calls []call) updated {
	u, err := w.apply(calls, []string{key}, nil)
	// These changed nothing, and are the fault of only some of the commands.
	refused := errors.Is(err, cachecore.ErrValueTooLarge) || redis.HasErrorPrefix(err, "OOM")
	for i, c := range calls {
		if len(calls) > 1 && refused {
			own := w.applyInOrder(key, calls[i:i+1])
			u.answers[i], u.found = own.answers[0], own.found
		} else if err != nil {
			u.answers[i] = wire.FailureOf(c.name, err)
		}
	}
	return u
}

// applyTogether does not read the keys that are only overwritten.
func (w writer) applyTogether(calls []call) ([]wire.Reply, error) {
	var read, overwritten []string
	for _, c := range calls {
		if c.onlyOverwrites() {
			overwritten = c.appendKeys(overwritten)
		} else {
			read = c.appendKeys(read)
		}
	}
	if len(read) == 0 && len(overwritten) == 0 {
		return make([]wire.Reply, len(calls)), nil
	}
	u, err := w.apply(calls, read, overwritten)
	return u.answers, err
}

// apply runs commands as one atomic update of their keys.
func (w writer) apply(calls []call, read, overwritten []string) (updated, error) {
	u, v := updated{answers: make([]wire.Reply, len(calls))}, &view{Backend: w.Backend}
	err := w.Cache.UpdateAndOverwrite(w.Ctx, read, overwritten, func(slots map[string]*slot) error {
		for i, c := range calls {
			if c.apply != nil {
				v.slots, v.db = slots, c.db
				u.answers[i] = c.apply(v, c.args)
			}
		}
		return nil
	})
	for key, s := range v.slots {
		if err == nil && s.Found {
			u.found = true
			w.leases.Found(key)
		}
	}
	return u, err
}
