package resp

import (
	"iter"
	"time"
)

// command has serve, apply or both. With both, serve is the way outside a transaction.
type command struct {
	name string
	// arity counts the name. A negative one is a minimum.
	arity int
	keys  keySpec
	// apply works on the command's keys, and so can be part of a transaction.
	apply func(v *view, args [][]byte) reply
	serve func(c *session, args [][]byte) reply

	readOnly   bool
	beforeAuth bool
	// immediate is run at once in a transaction, and keyless is run after it.
	immediate, keyless bool
}

// keySpec is the positions of the keys, as COMMAND reports them. A last of -1 is the end.
type keySpec struct{ first, last, step int }

var (
	oneKey   = keySpec{1, 1, 1}
	allKeys  = keySpec{1, -1, 1}
	keyPairs = keySpec{1, -1, 2}
)

func (k keySpec) of(args [][]byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i := k.first; i > 0 && i < len(args) && (k.last < 0 || i <= k.last) && yield(args[i]); {
			i += k.step
		}
	}
}

var commands = map[string]*command{}

func init() {
	const s, ms = time.Second, time.Millisecond
	for _, cmd := range []command{
		{name: "hello", arity: -1, serve: (*session).hello, beforeAuth: true},
		{name: "auth", arity: -2, serve: (*session).auth, beforeAuth: true},
		{name: "quit", arity: -1, serve: (*session).quit, beforeAuth: true, immediate: true},
		{name: "ping", arity: -1, serve: (*session).ping, keyless: true},
		{name: "echo", arity: 2, serve: (*session).echo, keyless: true},
		{name: "select", arity: 2, serve: (*session).selectDB, keyless: true},
		{name: "client", arity: -2, serve: (*session).client, keyless: true},
		{name: "command", arity: -1, serve: (*session).describe, keyless: true},
		{name: "info", arity: -1, serve: (*session).info, keyless: true},

		{name: "get", arity: 2, keys: oneKey, apply: get, serve: (*session).get, readOnly: true},
		{name: "mget", arity: -2, keys: allKeys, apply: mget, readOnly: true},
		{name: "exists", arity: -2, keys: allKeys, apply: exists, readOnly: true},
		{name: "type", arity: 2, keys: oneKey, apply: typeOf, readOnly: true},
		{name: "set", arity: -3, keys: oneKey, apply: set, serve: (*session).set},
		{name: "setex", arity: 4, keys: oneKey, apply: setExpiring("setex", s), serve: (*session).overwrite},
		{name: "psetex", arity: 4, keys: oneKey, apply: setExpiring("psetex", ms), serve: (*session).overwrite},
		{name: "setnx", arity: 3, keys: oneKey, apply: setIfAbsent},
		{name: "mset", arity: -3, keys: keyPairs, apply: mset, serve: (*session).mset},
		{name: "getex", arity: -2, keys: oneKey, apply: getex},
		{name: "getdel", arity: 2, keys: oneKey, apply: getdel},
		{name: "del", arity: -2, keys: allKeys, apply: del, serve: (*session).del},
		{name: "unlink", arity: -2, keys: allKeys, apply: del, serve: (*session).del},

		{name: "expire", arity: -3, keys: oneKey, apply: expire("expire", timeForm{s, false})},
		{name: "pexpire", arity: -3, keys: oneKey, apply: expire("pexpire", timeForm{ms, false})},
		{name: "expireat", arity: -3, keys: oneKey, apply: expire("expireat", timeForm{s, true})},
		{name: "pexpireat", arity: -3, keys: oneKey, apply: expire("pexpireat", timeForm{ms, true})},
		{name: "ttl", arity: 2, keys: oneKey, apply: ttl(timeForm{s, false}), readOnly: true},
		{name: "pttl", arity: 2, keys: oneKey, apply: ttl(timeForm{ms, false}), readOnly: true},
		{name: "expiretime", arity: 2, keys: oneKey, apply: ttl(timeForm{s, true}), readOnly: true},
		{name: "pexpiretime", arity: 2, keys: oneKey, apply: ttl(timeForm{ms, true}), readOnly: true},
		{name: "persist", arity: 2, keys: oneKey, apply: persist},

		{name: "incr", arity: 2, keys: oneKey, apply: count(1)},
		{name: "decr", arity: 2, keys: oneKey, apply: count(-1)},
		{name: "incrby", arity: 3, keys: oneKey, apply: count(1)},
		{name: "decrby", arity: 3, keys: oneKey, apply: count(-1)},
		{name: "incrbyfloat", arity: 3, keys: oneKey, apply: countFloat},

		{name: "scan", arity: -2, serve: (*session).scan, readOnly: true},
		{name: "dbsize", arity: 1, serve: (*session).dbsize, readOnly: true},
		{name: "flushdb", arity: -1, serve: (*session).flushdb},

		{name: "multi", arity: 1, serve: (*session).multi, immediate: true},
		{name: "exec", arity: 1, serve: (*session).exec, immediate: true},
		{name: "discard", arity: 1, serve: (*session).discard, immediate: true},

		{name: "lease.get", arity: 2, keys: oneKey, serve: (*session).leaseGet},
		{name: "lease.set", arity: -4, keys: oneKey, serve: (*session).leaseSet},
		{name: "lease.renew", arity: 3, keys: oneKey, serve: (*session).leaseRenew},
		{name: "lease.release", arity: 3, keys: oneKey, serve: (*session).leaseRelease},
	} {
		commands[cmd.name] = &cmd
	}
}

// lookupCommand folds case on the stack: this runs for every command.
func lookupCommand(name []byte) *command {
	var lower [16]byte
	if len(name) > len(lower) {
		return nil
	}
	for i, c := range name {
		if lower[i] = c; c >= 'A' && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return commands[string(lower[:len(name)])]
}
