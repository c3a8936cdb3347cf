// Package lease is herd protection for the values that RESP clients compute, in either keyspace. It owns the
// LEASE commands, and decides when a plain GET takes a lease or waits. The leases themselves are the engine's.
package lease

import (
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// Command is one whose first argument is a key.
type Command struct {
	// Arity counts the name. A negative one is a minimum.
	Arity int
	Serve func(c *port.Client, args [][]byte) wire.Reply
}

// Commands are the explicit leases, by name.
var Commands = map[string]Command{
	"lease.get": {2, get}, "lease.set": {-4, set}, "lease.renew": {3, renew}, "lease.release": {3, release},
}

// get answers with the value and a null, or a null and a token.
func get(c *port.Client, args [][]byte) wire.Reply {
	_ = c.Out.Flush() // earlier replies must not wait with this one; a failure shows at the next read
	key := c.Key(args[1])
	result, token, err := c.Leases.Acquire(c.Ctx, key)
	c.Insights.Read(key, insights.OutcomeOf(err == nil && token == "", &result))
	c.RESPReads.CountRead(err == nil && token == "", result.Source)
	switch {
	case err != nil:
		return wire.FailureOf("lease.get", err)
	case token != "":
		return wire.Array(wire.Null, wire.Word(token))
	default:
		return wire.Array(wire.Bulk(result.Value.Body), wire.Null)
	}
}

func set(c *port.Client, args [][]byte) wire.Reply {
	o, valid := wire.ParseOptions(args[4:], false)
	if !valid || o.Timing == "persist" {
		return wire.ErrSyntax
	}
	expiry, refusal := o.Expiry("lease.set")
	if refusal.Failed() {
		return refusal
	} else if expiry.Lifetime < 0 {
		return release(c, args)
	}
	c.Insights.Write(c.ViewKey(args[1]))
	value, lifetime := c.Expiring(item.Item{Body: wire.Owned(args[3])}, expiry.Lifetime, expiry.At)
	return wire.Outcome("lease.set", c.Leases.Fill(c.Ctx, c.Key(args[1]), string(args[2]), value, lifetime))
}

func renew(c *port.Client, args [][]byte) wire.Reply {
	return wire.Outcome("lease.renew", c.Leases.Renew(c.Ctx, c.Key(args[1]), string(args[2])))
}

func release(c *port.Client, args [][]byte) wire.Reply {
	return wire.Outcome("lease.release", c.Leases.Release(c.Ctx, c.Key(args[1]), string(args[2])))
}
