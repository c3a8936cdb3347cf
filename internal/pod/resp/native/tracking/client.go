package tracking

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const maxPrefixBytes = 64 << 10

// Client is one connection's tracking. Only that connection's goroutine may use it.
type Client struct {
	table *Table
	id    int64
	inbox *inbox
	// tracker is nil while tracking is off.
	tracker *tracker
	options
	// own is nil unless the options need a line of their own.
	own *ownLine
	// queued are the keys of reads that are still to begin, and untracked those that Redis may not be tracking.
	queued, untracked []string
	// caching is set if CLIENT CACHING came before this command, and nextCaching if this one is that.
	caching, nextCaching bool
}

type options struct {
	// mode is "", "bcast", "optin" or "optout".
	mode     string
	noLoop   bool
	redirect int64
	prefixes []string
}

// Connect returns a Client, which the caller must Close. Any goroutine may call alert, which must not block, once
// there are Invalidations.
func (t *Table) Connect(id int64, alert func()) *Client {
	c := &Client{table: t, id: id, inbox: &inbox{alert: alert}}
	t.inboxes.Store(id, c.inbox)
	return c
}

// Close ends the tracking, and the redirections to this client.
func (c *Client) Close() {
	c.table.inboxes.Delete(c.id)
	c.inbox.closed.Store(true)
	c.Stop()
}

// On reports whether the client tracks.
func (c *Client) On() bool { return c.tracker != nil }

// EndCommand follows each command. CLIENT CACHING holds for the next one, or for the next transaction.
func (c *Client) EndCommand(inMulti bool) {
	c.caching, c.nextCaching = c.nextCaching || inMulti && c.caching, false
}

func parseOptions(args [][]byte) (o options, refusal wire.Reply) {
	for i := 0; i < len(args); i++ {
		switch option := strings.ToLower(string(args[i])); {
		case option == "noloop":
			o.noLoop = true
		case option == "bcast" || option == "optin" || option == "optout":
			if o.mode != "" && o.mode != option {
				return o, wire.Failure("ERR BCAST, OPTIN and OPTOUT are not compatible with each other")
			}
			o.mode = option
		case option == "prefix" && i+1 < len(args):
			i++
			o.prefixes = append(o.prefixes, string(args[i]))
		case option == "redirect" && i+1 < len(args):
			var valid bool
			i++
			if o.redirect, valid = wire.Integer(args[i]); !valid {
				return o, wire.ErrNotInteger
			}
		default:
			return o, wire.ErrSyntax
		}
	}
	if o.mode != "bcast" && len(o.prefixes) > 0 {
		return o, wire.Failure("ERR PREFIX option requires BCAST mode to be enabled")
	} else if o.mode == "bcast" && len(o.prefixes) == 0 {
		o.prefixes = []string{""}
	}
	return o, wire.Reply{}
}

// Track serves CLIENT TRACKING. If unable is a failure, it is the reply to a valid ON.
func (c *Client) Track(ctx context.Context, db int, args [][]byte, unable wire.Reply) wire.Reply {
	if len(args) < 3 {
		return wire.WrongArity("client|tracking")
	}
	o, refusal := parseOptions(args[3:])
	for _, prefix := range c.prefixes { // they come last, for Redis's message about an overlap
		if !slices.Contains(o.prefixes, prefix) {
			o.prefixes = append(o.prefixes, prefix)
		}
	}
	target, found := c.inbox, true
	if o.redirect != 0 {
		target, found = c.table.inboxes.Load(o.redirect)
	}
	switch {
	case refusal.Failed():
		return refusal
	case !found:
		return wire.Failure("ERR The client ID you want redirect to does not exist on this pod; use RESP3, " +
			"which needs no second connection")
	case wire.Is(args[2], "off"):
		c.Stop()
		return wire.OK
	case !wire.Is(args[2], "on"):
		return wire.ErrSyntax
	case unable.Failed():
		return unable
	case c.On() && (c.mode == "bcast") != (o.mode == "bcast"):
		return wire.Failure("ERR You can't switch BCAST mode on/off before disabling tracking for this client, " +
			"and then re-enabling it with a different mode.")
	case c.mode != "" && o.mode != "" && c.mode != o.mode:
		return wire.Failure("ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, " +
			"and then re-enabling it with a different mode.")
	case len(o.prefixes)+len(strings.Join(o.prefixes, "")) > maxPrefixBytes:
		return wire.Failure("ERR a client's prefixes have at most %d bytes", maxPrefixBytes)
	}
	return wire.Outcome("client|tracking", c.start(ctx, db, o, target))
}

// start changes nothing if it fails.
func (c *Client) start(ctx context.Context, db int, o options, target *inbox) error {
	tr, own := cmp.Or(c.tracker, &tracker{}), c.own
	if o.noLoop != c.noLoop || len(o.prefixes) != len(c.prefixes) {
		own = nil
	}
	if own == nil && (o.noLoop || o.mode == "bcast") && c.table.redis != nil {
		var err error
		if own, err = c.table.openOwnLine(ctx, tr, db, o); err != nil {
			return err
		}
	}
	c.table.set(tr, tracker{inbox: target, own: c.inbox, prefixes: o.prefixes})
	if c.own != nil && c.own != own {
		_ = c.own.Track(ctx) // for what it has still to announce
		c.own.close()
		if c.mode != "bcast" { // its keys are tracked no more
			c.table.tell(tr, nil)
		}
	}
	c.tracker, c.own, c.options = tr, own, o
	return nil
}

// Stop turns tracking off.
func (c *Client) Stop() {
	if c.On() {
		c.table.stop(c.tracker)
	}
	c.own.close()
	c.tracker, c.own, c.options, c.queued, c.caching, c.nextCaching = nil, nil, options{}, nil, false, false
}

// Caching serves CLIENT CACHING.
func (c *Client) Caching(args [][]byte) wire.Reply {
	switch {
	case len(args) != 3:
		return wire.WrongArity("client|caching")
	case !c.On():
		return wire.Failure("ERR CLIENT CACHING can be called only when the client is in tracking mode " +
			"with OPTIN or OPTOUT mode enabled")
	case !wire.Is(args[2], "yes") && !wire.Is(args[2], "no"):
		return wire.ErrSyntax
	case wire.Is(args[2], "yes") && c.mode != "optin":
		return wire.Failure("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case wire.Is(args[2], "no") && c.mode != "optout":
		return wire.Failure("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	}
	c.nextCaching = true
	return wire.OK
}

// Redirection is the reply to CLIENT GETREDIR.
func (c *Client) Redirection() int64 {
	if !c.On() {
		return -1
	}
	return c.redirect
}

// Info serves CLIENT TRACKINGINFO.
func (c *Client) Info() wire.Reply {
	flags, prefixes := wire.Reply{Kind: '~'}, wire.Array()
	flag := func(set bool, name string) {
		if set {
			flags.Items = append(flags.Items, wire.Word(name))
		}
	}
	_, reachable := c.table.inboxes.Load(c.redirect)
	flag(!c.On(), "off")
	flag(c.On(), "on")
	flag(c.mode != "", c.mode)
	flag(c.caching && c.mode == "optin", "caching-yes")
	flag(c.caching && c.mode == "optout", "caching-no")
	flag(c.noLoop, "noloop")
	flag(c.redirect != 0 && !reachable, "broken_redirect")
	for _, prefix := range slices.Sorted(slices.Values(c.prefixes)) {
		prefixes.Items = append(prefixes.Items, wire.Word(prefix))
	}
	return wire.Pairs(wire.Word("flags"), flags, wire.Word("redirect"), wire.Number(c.Redirection()),
		wire.Word("prefixes"), prefixes)
}
