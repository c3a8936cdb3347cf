package native

import (
	"bytes"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/native/fanout"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// ClusterSessions returns what starts the session of each client of a Cluster.
func ClusterSessions(cluster *shards.Cluster, implicit *lease.Implicit) func(*port.Client) port.Session {
	settings := tracking.NewTable(cluster.Inboxes, nil, nil, nil)
	return func(client *port.Client) port.Session {
		s := newSession(client, cluster.Common, settings, implicit)
		r := &router{Client: client, cluster: cluster, leases: s.leases, tracking: s.tracking}
		r.branches = branches{client: client, pushes: &s.pushes, tracking: s.tracking, byShard: map[*shards.Shard]*branch{}}
		r.pipeline = pipeline{Client: client, cluster: cluster, branches: &r.branches}
		r.tx.router = r
		s.redis, s.pushes.subscriptions.servers, s.way = cluster, clusterServers{cluster}, r
		return s
	}
}

// pipelineLimit is the bytes of commands, with their overheads, that are gathered before they are sent.
const pipelineLimit = 64 << 10

// router is the way to a Cluster. It decides which shards get a command, and which commands may go together.
type router struct {
	*port.Client
	cluster  *shards.Cluster
	leases   *lease.Holder
	tracking *tracking.Client
	branches branches
	pipeline pipeline
	tx       slotTransaction

	// size is that of the pipeline, and publishes is set if its commands do.
	size      int
	publishes bool
	// hasLeased is set while a lease command, which may tell the client of Redis, is being served.
	hasLeased bool
	// keys is reused from one command to the next.
	keys [][]byte
}

// layout stays the same for a pipeline, so that two commands on one key take the same way.
func (r *router) layout() *shards.Layout {
	if len(r.pipeline.requests) == 0 && r.branches.layout != r.cluster.Layout() {
		r.branches.follow(r.cluster.Layout())
	}
	return r.branches.layout
}

func (r *router) serve(_ *upstream.Identity, cmd *upstream.Command, args [][]byte) {
	if r.tx.serve(cmd, args) {
		return
	}
	size := wire.Size(args, wire.ArgumentOverhead)
	// A message often says that a key has changed, so it waits for the writes before it. And what covers all
	// shards must not overtake a command that is redirected.
	if publishes := isPublish(cmd); publishes != r.publishes || cmd.Blocks || fanout.CoversAllShards(cmd.Name) {
		r.finish()
		r.publishes = publishes
	}
	fills := r.size+size > pipelineLimit
	if !fills {
		args = cloneArgs(args)
	}
	r.keys = cmd.Keys(r.keys[:0], args)
	defer clear(r.keys)
	waited := r.followLeases(cmd)
	r.followScripts(cmd, args)
	next, refusal := r.plan(cmd, args)
	if refusal.Failed() {
		r.answer(refusal)
		return
	}
	next.parts[0].waited = waited
	if cmd.AwaitsWrites {
		r.oneByOne(next)
		return
	}
	r.pipeline.requests, r.size = append(r.pipeline.requests, next), r.size+size
	// While a slot moves, a command with several keys may have to be tried again, and nothing may overtake it.
	isMoving := func(p part) bool { return p.route.Past }
	if cmd.Blocks || fills || len(r.keys) > 1 && slices.ContainsFunc(next.parts, isMoving) {
		r.finish()
	}
}

func isPublish(cmd *upstream.Command) bool { return cmd.Name == "publish" || cmd.Name == "spublish" }

func cloneArgs(args [][]byte) [][]byte {
	text, owned := bytes.Join(args, nil), make([][]byte, len(args))
	for i, arg := range args {
		owned[i], text = text[:len(arg):len(arg)], text[len(arg):]
	}
	return owned
}

func (r *router) plan(cmd *upstream.Command, args [][]byte) (next request, refusal wire.Reply) {
	if cmd.Name == "asking" {
		return next, wire.Failure("ERR This instance has cluster support disabled")
	}
	layout := r.layout()
	if _, err := r.cluster.RouteTo(layout, shards.NoSlot); err != nil {
		return next, wire.FailureOf("", err)
	}
	plan, refusal := fanout.Of(cmd.Name, args, r.keys, &fanout.Cluster{
		Shards: len(layout.Shards), Digest: layout.Digest, OwnPrefix: r.cluster.OwnPrefix, CommonKeys: r.cluster.CommonKeys,
	})
	next = request{parts: make([]part, len(plan.Parts)), join: plan.Join}
	for i, p := range plan.Parts {
		route, err := r.cluster.RouteTo(layout, p.Slot)
		if err != nil {
			return next, wire.FailureOf("", err)
		}
		if p.Shard != fanout.Any {
			route = layout.Shards[p.Shard].Route()
		}
		next.parts[i] = part{route: route, args: p.Args, marked: r.tracking.Marked(), isScript: cmd.RunsScript}
	}
	return next, refusal
}

// oneByOne is for WAIT, since only one branch at a time may watch the client and write its pushes.
func (r *router) oneByOne(whole request) {
	var replies []wire.Reply
	for _, p := range whole.parts {
		reply, _ := r.runAlone(p, false)
		replies = append(replies, reply)
	}
	r.Reply(whole.join(replies))
}

// runAlone returns the reply to a part in place of writing it, and the route that it has come by.
func (r *router) runAlone(p part, staysPut bool) (reply wire.Reply, route shards.Route) {
	r.finish()
	reply, parts := wire.FailureOf("", errBranchEnded), []part{p}
	r.pipeline.requests = append(r.pipeline.requests, request{
		parts: parts, staysPut: staysPut, join: func(replies []wire.Reply) wire.Reply {
			reply = replies[0]
			return wire.Reply{}
		},
	})
	r.finish()
	return reply, parts[0].route
}

// followLeases reports whether a read has waited for another client's value.
func (r *router) followLeases(cmd *upstream.Command) (waited bool) {
	switch {
	case !r.leases.Implicit():
	case (cmd.Name == "get" || cmd.Name == "mget") && !r.tx.open():
		r.finish()
		present, absent := shards.Strings{Cluster: r.cluster}.Sort(r.Ctx, namesOf(r.Client, r.keys))
		r.leases.Found(present...)
		return r.leases.Await(absent)
	case cmd.Writes && !isDelete(cmd) && !cmd.RunsScript:
		r.leases.Found(namesOf(r.Client, r.keys)...)
	}
	return false
}

func (r *router) followScripts(cmd *upstream.Command, args [][]byte) {
	sources := r.cluster.Sources
	switch name := strings.TrimSuffix(cmd.Name, "_ro"); name {
	case "eval":
		sources.Note(args[1])
	case "script|load":
		sources.Note(args[2])
	case "script|flush":
		sources.Flush()
	case "evalsha":
		slot, _ := fanout.SlotOf(r.keys)
		if route, err := r.cluster.RouteTo(r.layout(), slot); err == nil && sources.MayLack(args[1], route.Shard) {
			r.finish()
			sources.Spread(r.Ctx, args[1], route.Shard, r.layout().Shards)
		}
	}
}

func (r *router) answer(reply wire.Reply) {
	if len(r.pipeline.requests) == 0 {
		r.Reply(reply)
	} else {
		r.pipeline.requests = append(r.pipeline.requests, request{join: func([]wire.Reply) wire.Reply { return reply }})
	}
}

func (r *router) fail(args [][]byte, failure wire.Reply) {
	if r.tx.refuse(args) {
		r.tx.end()
	}
	r.answer(failure)
}

func (r *router) selectDB(args [][]byte) wire.Reply {
	switch db, valid := wire.Integer(args[1]); {
	case !valid:
		r.fail(args, wire.ErrNotInteger)
	case db != 0:
		r.fail(args, wire.Failure("ERR DB index is out of range: the tier's Redis is a Cluster, which has only database 0"))
	case r.tx.inMulti:
		r.tx.queue(unwatch) // which in a transaction does nothing, and replies as SELECT does
	default:
		return wire.OK
	}
	return wire.Reply{}
}

func (r *router) peekRun(values [][]byte, names []string) [][]byte {
	if len(r.pipeline.requests) > 0 || r.tx.open() {
		return values
	}
	layout, before := r.layout(), len(values)
	for i := 0; i < len(names) && len(values) == before+i; i++ {
		slot := shards.SlotOfName(names[i])
		if layout.Owner(slot) == nil || !layout.MayHold(slot) {
			break
		}
		b := r.branches.of(layout.Owner(slot))
		r.branches.prepare(b)
		values = b.peekRun(values, names[i:i+1])
		r.branches.noteSeen(b, true)
	}
	r.leases.Found(names[:len(values)-before]...)
	return values
}

func (r *router) finish() {
	r.pipeline.finish()
	r.size = 0
}

func (r *router) pause() { r.branches.follow(r.cluster.Layout()) }

func (r *router) reset() { r.tx.end() }

func (r *router) close() { r.branches.close() }

func (r *router) transaction() (inMulti, open bool) { return r.tx.inMulti, r.tx.open() }

func (r *router) followSettings() {
	if r.tracking.On() || r.branches.tracks {
		r.finish()
		r.pause()
	}
	if r.hasLeased {
		r.hasLeased = false
		r.learn()
	}
}

func (r *router) learn() { r.branches.seen, r.branches.seenOn = r.cluster.Now(), nil }

func (r *router) letMemoryCatchUp(key []byte) {
	r.hasLeased = true
	if owner := r.layout().Owner(cachecore.SlotOf(string(key))); owner != nil {
		b := r.branches.of(owner)
		r.branches.prepare(b)
		b.letMemoryCatchUp(key)
	}
}

func (r *router) catchUpTracking() {
	for _, b := range r.branches.byShard {
		b.catchUpTracking()
	}
}
