package native

import (
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// connection is what every part of a direct works with.
type connection struct {
	*port.Client
	keyspace *copies.Keyspace
	leases   *lease.Holder
	tracking *tracking.Client
}

func (c *connection) state() upstream.State { return upstream.State{DB: c.DB, Protocol: c.Protocol} }

func namesOf(c *port.Client, keys [][]byte) []string {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = c.Key(key)
	}
	return names
}

// direct is the way to one server. At most one of reader and forwarder has commands that are still to be answered.
type direct struct {
	connection
	reader    reader
	forwarder forwarder
	replies   replies
	tx        transaction
	// pastMemory sends the next commands to Redis, whatever memory has.
	pastMemory bool
	// keys is reused from one command to the next.
	keys [][]byte
}

func newDirect(c connection, pushes *pushes) *direct {
	d := &direct{connection: c, replies: replies{connection: c}}
	d.forwarder = forwarder{connection: c, replies: &d.replies, tx: &d.tx, pushes: pushes}
	d.forwarder.beforeSending = func() { c.tracking.BeforeSending(c.Ctx) }
	d.reader = reader{connection: c, forwarder: &d.forwarder, replies: &d.replies, tx: &d.tx}
	return d
}

func (d *direct) serve(identity *upstream.Identity, cmd *upstream.Command, args [][]byte) {
	if cmd.RunsScript && !d.tx.open() && !d.forwarder.asking {
		if line := d.tracking.LineForScript(d.Ctx, d.DB); line != nil {
			d.finish()
			d.forwarder.runOn(line, cmd, args)
			return
		}
	}
	if d.tracking.WantsKeys() && (cmd.ReadsKeys || cmd.RunsScript) {
		d.keys = cmd.Keys(d.keys[:0], args)
		d.tracking.Read(d.keys)
		clear(d.keys)
	}
	if !d.tx.inMulti || cmd.Name == "exec" {
		d.tracking.Begin()
	}
	if !d.pastMemory && !d.tracking.NeedsRedis() && d.reader.serve(cmd, args) {
		return
	}
	d.reader.finish()
	d.forwarder.forward(identity, cmd, args)
}

func (d *direct) answer(reply wire.Reply) {
	d.reader.finish()
	d.replies.answer(reply)
}

func (d *direct) fail(args [][]byte, failure wire.Reply) {
	d.reader.finish()
	d.forwarder.fail(args, failure)
}

func (d *direct) selectDB(args [][]byte) wire.Reply {
	if !d.tx.inMulti {
		d.replies.learn() // the new database has another line
		return d.forwarder.selectDB(args[1])
	}
	if identity := d.keyspace.Redis.Known(); identity != nil && identity.LacksClientInfo {
		d.fail(args, refused("select", "inside MULTI it needs CLIENT INFO, which the tier lacks on its Redis"))
	} else {
		d.serveAllowed(args)
	}
	return wire.Reply{}
}

// serveAllowed is serve for a command that has not been looked up on this server.
func (d *direct) serveAllowed(args [][]byte) {
	identity, err := d.keyspace.Redis.Identity(d.Ctx)
	if err != nil {
		d.fail(args, wire.FailureOf("", err))
	} else if cmd := identity.Commands.Find(args); cmd == nil {
		d.fail(args, wire.Unknown(args))
	} else {
		d.serve(identity, cmd, args)
	}
}

func (d *direct) peekRun(values [][]byte, names []string) [][]byte {
	return d.reader.peekRun(values, names)
}

func (d *direct) finish() {
	d.reader.finish()
	d.forwarder.finish()
}

func (d *direct) pause() {
	d.forwarder.unavailable = nil
	d.tracking.Answered()
}

func (d *direct) reset() { d.forwarder.reset() }

func (d *direct) close() {
	d.forwarder.reset()
	d.replies.written.Reset()
}

func (d *direct) transaction() (inMulti, open bool) { return d.tx.inMulti, d.tx.open() }

func (d *direct) followSettings()         { d.forwarder.followProtocol() }
func (d *direct) learn()                  { d.replies.learn() }
func (d *direct) letMemoryCatchUp([]byte) { d.replies.letMemoryCatchUp() }
func (d *direct) catchUpTracking()        { d.tracking.CatchUp(d.Ctx) }
