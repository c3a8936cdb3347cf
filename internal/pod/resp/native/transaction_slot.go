package native

import (
	"github.com/cachetier/cachetier/internal/pod/resp/native/fanout"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// slotTransaction is a transaction on a Cluster. Only its keys tell which shard it is for, so the pod queues its
// commands, and sends them at EXEC. Redis has a WATCH at once, on a link that the shard's branch keeps.
type slotTransaction struct {
	transaction
	router *router

	queued [][][]byte
	// refusal, if it is a failure, is the reply to EXEC.
	refusal wire.Reply
	// slot is that of every key so far, if hasSlot is set.
	slot      int
	hasSlot   bool
	publishes bool
	// watched is the route of the WATCH. spoilt is set if its slot has moved since, so that EXEC must fail.
	watched shards.Route
	spoilt  bool
}

var (
	multi   = [][]byte{[]byte("MULTI")}
	exec    = [][]byte{[]byte("EXEC")}
	unwatch = [][]byte{[]byte("UNWATCH")}
)

// serve reports whether the command is the transaction's.
func (t *slotTransaction) serve(cmd *upstream.Command, args [][]byte) bool {
	switch r, name := t.router, cmd.Name; {
	case t.inMulti && (name == "multi" || name == "watch"):
		r.answer(replyWhenDoomed(name))
	case t.inMulti && (name == "discard" || name == "exec" && t.doomed):
		t.end()
		r.answer(replyWhenDoomed(name))
	case t.inMulti && name == "exec":
		t.exec()
	case t.inMulti:
		t.queueIfInSlot(cmd, args)
	case name == "multi":
		t.inMulti, t.queued, r.KeepsArguments = true, [][][]byte{multi}, true
		r.answer(wire.OK)
	case name == "exec":
		r.answer(wire.Failure("ERR EXEC without MULTI"))
	case name == "discard":
		r.answer(wire.Failure("ERR DISCARD without MULTI"))
	case name == "watch":
		t.watch(args)
	case name == "unwatch":
		t.end()
		r.answer(wire.OK)
	default:
		return false
	}
	return true
}

// admits reports whether keys are in the transaction's slot, which the first of them choose.
func (t *slotTransaction) admits(keys [][]byte) bool {
	slot, isOne := fanout.SlotOf(keys)
	if isOne && slot != fanout.Any && !t.hasSlot {
		t.slot, t.hasSlot = slot, true
	}
	return isOne && (slot == fanout.Any || slot == t.slot)
}

func (t *slotTransaction) queueIfInSlot(cmd *upstream.Command, args [][]byte) {
	r := t.router
	r.keys = cmd.Keys(r.keys[:0], args)
	defer clear(r.keys)
	switch {
	case cmd.LacksSubcommand(args): // Redis has the words for that
		refusal := wire.Unknown(args)
		if first, err := r.cluster.RouteTo(r.layout(), shards.NoSlot); err == nil {
			refusal, _ = r.runAlone(part{route: first, args: args}, true)
		}
		r.fail(args, refusal)
	case fanout.CoversAllShards(cmd.Name):
		t.refuseAtExec(wire.Failure("EXECABORT Transaction discarded because '%s' covers all shards of the Cluster, "+
			"and a transaction is atomic only within one slot", cmd.Name))
	case !t.admits(r.keys):
		t.refuseAtExec(fanout.CrossSlot("a transaction"))
	default:
		r.followLeases(cmd)
		r.followScripts(cmd, args)
		t.publishes = t.publishes || isPublish(cmd)
		t.queue(cloneArgs(args))
	}
}

// refuseAtExec does as a Cluster does. After an error for a queued command, phpredis would never end the transaction.
func (t *slotTransaction) refuseAtExec(refusal wire.Reply) {
	t.refusal = refusal
	t.router.answer(wire.Queued)
}

func (t *slotTransaction) queue(args [][]byte) {
	if !t.doomed && !t.refusal.Failed() {
		t.queued = append(t.queued, args)
	}
	t.router.answer(wire.Queued)
}

func (t *slotTransaction) route() (shards.Route, error) {
	if !t.hasSlot {
		return t.router.cluster.RouteTo(t.router.layout(), shards.NoSlot)
	}
	return t.router.cluster.RouteTo(t.router.layout(), t.slot)
}

func (t *slotTransaction) watch(args [][]byte) {
	r := t.router
	r.finish()
	if !t.admits(args[1:]) {
		r.fail(args, fanout.CrossSlot("a transaction, with the keys that it watches,"))
		return
	}
	route, err := t.route()
	if err != nil {
		r.fail(args, wire.FailureOf("", err))
		return
	}
	if t.watching {
		route = t.watched
	}
	reply, route := r.runAlone(part{route: route, args: args}, t.watching)
	switch {
	case t.watching && shards.IsRedirect(reply.Err()):
		t.spoilt, reply = true, wire.OK
	case reply.Failed():
		t.doomed = true
		if !t.watching { // its branch has been doomed too
			r.branches.of(route.Shard).reset()
		}
	default:
		t.watching, t.watched = true, route
	}
	r.Reply(reply)
}

func (t *slotTransaction) exec() {
	r := t.router
	defer t.end()
	if t.publishes != r.publishes || t.watching {
		r.finish()
		r.publishes = t.publishes
	}
	route, err := t.route()
	whole := request{parts: []part{{route: route, queued: t.queued, args: exec, marked: r.tracking.Marked()}}}
	switch {
	case t.refusal.Failed():
		r.answer(t.refusal)
		return
	case t.spoilt:
		r.answer(wire.NullArray)
		return
	case t.watching:
		whole.parts[0].route, whole.staysPut, whole.ifRedirected = t.watched, true, wire.NullArray
		t.watching = false
	case err != nil:
		r.answer(wire.Failure("EXECABORT Transaction discarded because of: %s", wire.FailureOf("", err).Text))
		return
	}
	r.pipeline.requests = append(r.pipeline.requests, whole)
	for _, args := range t.queued {
		r.size += wire.Size(args, wire.ArgumentOverhead)
	}
	if whole.staysPut || route.Past || r.size > pipelineLimit {
		r.finish()
	}
}

// end leaves no transaction, and no WATCH.
func (t *slotTransaction) end() {
	r := t.router
	if t.watching {
		r.runAlone(part{route: t.watched.Route(), args: unwatch}, true)
	}
	*t, r.KeepsArguments = slotTransaction{router: r}, false
}
