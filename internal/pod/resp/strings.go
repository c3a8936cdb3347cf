package resp

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
)

func get(v *view, args [][]byte) reply { return contents(v.slot(args[1])) }

func (c *session) get(args [][]byte) reply {
	key := engineKey(args[1])
	if c.Plan.Herd.ImplicitLeases {
		return c.getOrLease(key)
	}
	value, found, err := c.Cache.Get(c.ctx, key)
	switch {
	case err != nil:
		return failureOf("get", err)
	case !found:
		c.RESPReads.Count(backend.Miss)
		return null
	}
	c.RESPReads.Count(backend.Hit)
	return bulk(value.Body)
}

func mget(v *view, args [][]byte) reply {
	values := make([]reply, len(args)-1)
	for i, key := range args[1:] {
		values[i] = contents(v.slot(key))
	}
	return array(values...)
}

func exists(v *view, args [][]byte) reply {
	var n int64
	for _, key := range args[1:] {
		n += boolean(v.slot(key).Found).number
	}
	return number(n)
}

func typeOf(v *view, args [][]byte) reply {
	if v.slot(args[1]).Found {
		return status("string")
	}
	return status("none")
}

// options are those of SET and GETEX.
type options struct {
	// condition is nx or xx, and expiry one of ex, px, exat, pxat, keepttl and persist.
	condition, expiry string
	amount            []byte
	get               bool
}

var expiryForms = map[string]timeForm{
	"ex": {time.Second, false}, "px": {time.Millisecond, false},
	"exat": {time.Second, true}, "pxat": {time.Millisecond, true},
}

// parseOptions lets an option repeat, but not contradict another.
func parseOptions(args [][]byte, forSet bool) (o options, valid bool) {
	for i := 0; i < len(args); i++ {
		name := strings.ToLower(string(args[i]))
		_, timed := expiryForms[name]
		switch {
		case forSet && (name == "nx" || name == "xx") && (o.condition == "" || o.condition == name):
			o.condition = name
		case forSet && name == "get":
			o.get = true
		case o.expiry != "" && o.expiry != name:
			return o, false
		case forSet && name == "keepttl" || !forSet && name == "persist":
			o.expiry = name
		case timed && i+1 < len(args):
			i++
			o.expiry, o.amount = name, args[i]
		default:
			return o, false
		}
	}
	return o, true
}

// lifetime is zero without a timed option, and negative for a time that has passed.
func (o options) lifetime(name string) (time.Duration, reply) {
	form, timed := expiryForms[o.expiry]
	if !timed {
		return 0, reply{}
	}
	return form.positive(name, o.amount)
}

func set(v *view, args [][]byte) reply {
	o, valid := parseOptions(args[3:], true)
	if !valid {
		return errSyntax
	}
	lifetime, refusal := o.lifetime("set")
	if refusal.failed() {
		return refusal
	}
	s, answer := v.slot(args[1]), okay
	declined := o.condition == "nx" && s.Found || o.condition == "xx" && !s.Found
	if o.get {
		answer = contents(s)
	} else if declined {
		answer = null
	}
	switch {
	case declined:
	case o.expiry == "keepttl":
		v.replace(s, args[2])
	case lifetime < 0:
		s.Delete()
	default:
		v.store(s, args[2], lifetime)
	}
	return answer
}

func (c *session) set(args [][]byte) reply {
	o, valid := parseOptions(args[3:], true)
	if valid && (o.condition != "" || o.get || o.expiry == "keepttl") {
		return c.execute(commands["set"], args)
	}
	lifetime, refusal := o.lifetime("set")
	if !valid || refusal.failed() || lifetime < 0 {
		return c.overwrite(args)
	}
	// The commonest write goes without a view, which would be most of its garbage.
	key := engineKey(args[1])
	c.wasSet(key)
	if err := c.Cache.Set(c.ctx, key, valueOf(args[2]), cmp.Or(lifetime, c.Plan.TTL)); err != nil {
		return failureOf("set", err)
	}
	return okay
}

func setExpiring(name string, unit time.Duration) func(*view, [][]byte) reply {
	return func(v *view, args [][]byte) reply {
		lifetime, refusal := timeForm{unit: unit}.positive(name, args[2])
		if refusal.failed() {
			return refusal
		}
		v.store(v.slot(args[1]), args[3], lifetime)
		return okay
	}
}

func setIfAbsent(v *view, args [][]byte) reply {
	s := v.slot(args[1])
	absent := !s.Found
	if absent {
		v.store(s, args[2], 0)
	}
	return boolean(absent)
}

func mset(v *view, args [][]byte) reply {
	if len(args)%2 == 0 {
		return wrongArity("mset")
	}
	for i := 1; i < len(args); i += 2 {
		v.store(v.slot(args[i]), args[i+1], 0)
	}
	return okay
}

func (c *session) mset(args [][]byte) reply {
	if c.hasRedisLevel() {
		return c.execute(commands["mset"], args)
	}
	return c.overwrite(args)
}

func getex(v *view, args [][]byte) reply {
	o, valid := parseOptions(args[2:], false)
	s := v.slot(args[1])
	if !valid {
		return errSyntax
	} else if !s.Found {
		return null
	}
	answer := contents(s)
	switch lifetime, refusal := o.lifetime("getex"); {
	case refusal.failed():
		return refusal
	case lifetime < 0:
		s.Delete()
	case o.expiry != "":
		s.Expire(lifetime)
	}
	return answer
}

func getdel(v *view, args [][]byte) reply {
	s := v.slot(args[1])
	answer := contents(s)
	s.Delete()
	return answer
}

// del deletes an absent key too: that is what revokes a lease on it.
func del(v *view, args [][]byte) reply {
	var n int64
	for _, key := range args[1:] {
		s := v.slot(key)
		n += boolean(s.Found).number
		s.Delete()
	}
	return number(n)
}

// del goes key by key where the keys cannot go together. An invalidation is never refused for that.
func (c *session) del(args [][]byte) reply {
	keys := keysOf(commands["del"], args)
	answer, err := c.atomically(keys, func(v *view) reply { return del(v, args) })
	if errors.Is(err, cachecore.ErrNotAtomic) {
		answer, err = number(0), nil
		for i := 0; i < len(keys) && err == nil; i++ {
			var found bool
			found, err = c.deleteOne(keys[i])
			answer.number += boolean(found).number
		}
	}
	if err != nil {
		_ = c.Cache.Invalidate(c.ctx, keys...) // with Redis down, memory at least lets go
		return failureOf("del", err)
	}
	return answer
}

func (c *session) deleteOne(key string) (found bool, err error) {
	if !c.hasRedisLevel() {
		found, err = c.Cache.Contains(c.ctx, key)
		return found, errors.Join(err, c.Cache.Invalidate(c.ctx, key))
	}
	err = c.Cache.Update(c.ctx, []string{key}, func(slots map[string]*slot) error {
		found = slots[key].Found
		slots[key].Delete()
		return nil
	})
	return found, err
}
