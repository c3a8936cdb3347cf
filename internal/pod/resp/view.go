package resp

import (
	"bytes"
	"cmp"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
)

type slot = cachecore.Slot[item.Item]

// view is the keys of a command or transaction. Each command is written once, against a view, whose
// slots come from an atomic update, from plain reads, or empty for a write that does not look.
type view struct {
	slots map[string]*slot
	// defaultTTL is spec.ttl.
	defaultTTL time.Duration
}

func engineKey(key []byte) string { return item.Key(string(key)) }

func (v *view) slot(key []byte) *slot { return v.slots[engineKey(key)] }

// owned copies an argument out of the connection's buffers. One too large for them has its own.
func owned(arg []byte) []byte {
	if len(arg) > readBufferSize {
		return arg
	}
	return bytes.Clone(arg)
}

func valueOf(arg []byte) item.Item { return item.Item{Body: owned(arg)} }

func (v *view) store(s *slot, value []byte, lifetime time.Duration) {
	s.Set(valueOf(value), cmp.Or(lifetime, v.defaultTTL))
}

// replace keeps the expiry of a key that is there.
func (v *view) replace(s *slot, value []byte) {
	if s.Found {
		s.Replace(valueOf(value))
	} else {
		v.store(s, value, 0)
	}
}

func contents(s *slot) reply {
	if !s.Found {
		return null
	}
	return bulk(s.Value.Body)
}

func keysOf(cmd *command, args [][]byte) []string {
	var keys []string
	for key := range cmd.keys.of(args) {
		keys = append(keys, engineKey(key))
	}
	return keys
}

// execute runs a command that reads from the nearest level, and any other as an atomic update.
func (c *session) execute(cmd *command, args [][]byte) reply {
	run := c.atomically
	if cmd.readOnly {
		run = c.reading
	}
	answer, err := run(keysOf(cmd, args), func(v *view) reply { return cmd.apply(v, args) })
	if err != nil {
		return failureOf(cmd.name, err)
	}
	return answer
}

func (c *session) atomically(keys []string, apply func(*view) reply) (answer reply, err error) {
	err = c.Cache.Update(c.ctx, keys, func(slots map[string]*slot) error {
		answer = apply(&view{slots, c.Plan.TTL})
		return nil
	})
	return answer, err
}

func (c *session) reading(keys []string, apply func(*view) reply) (reply, error) {
	v := &view{slots: make(map[string]*slot, len(keys))}
	for _, key := range keys {
		result, err := c.Cache.Lookup(c.ctx, key)
		if err != nil && !errors.Is(err, cachecore.ErrNotFound) {
			return reply{}, err
		}
		c.RESPReads.CountRead(err == nil, result.Source)
		v.slots[key] = &slot{Value: result.Value, Found: err == nil, TTL: result.TTL}
	}
	return apply(v), nil
}

// overwrite runs a write that does not depend on what is there. It needs no Redis level, and one
// round trip fewer than an update.
func (c *session) overwrite(args [][]byte) reply {
	cmd := lookupCommand(args[0])
	v := &view{slots: map[string]*slot{}, defaultTTL: c.Plan.TTL}
	for _, key := range keysOf(cmd, args) {
		v.slots[key] = &slot{}
	}
	answer := cmd.apply(v, args)
	if answer.failed() {
		return answer
	}
	for key, s := range v.slots {
		var err error
		if s.Found {
			c.wasSet(key)
			err = c.Cache.Set(c.ctx, key, s.Value, s.TTL)
		} else {
			err = c.Cache.Invalidate(c.ctx, key)
		}
		if err != nil {
			return failureOf(cmd.name, err)
		}
	}
	return answer
}

func (c *session) hasRedisLevel() bool { return len(c.Plan.LevelServers()) > 0 }
