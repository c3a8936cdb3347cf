// Package native serves the resp port in keyspace Native. It answers reads from memory where it can,
// and forwards all else to Redis, a pipeline at a time.
//
// A session only decides who serves each command. What the connection is doing belongs to these types, each of
// which uses only those below it:
//
//	router       on a Cluster, the shard of each command, and the order of the replies. It has a direct for each shard
//	direct       the way to one server, which is the next four
//	reader       a run of reads, which are looked up together
//	forwarder    commands on their way to Redis, and the link that carries them
//	replies      the order of the replies, which are held back until every pod has heard of the writes among them
//	transaction  what Redis knows of MULTI and WATCH
//	pushes       what the client is sent unasked, also while a command blocks
//	subscriber   subscriptions, on a link of their own to each server that needs one
//	muting       CLIENT REPLY
//
// From the first command of a pipeline that memory does not answer, all that has arrived goes to Redis, reads too,
// since they must see the writes before them. It goes on the pod's shared line if all of it is brief, and otherwise on
// one borrowed link.
package native

import (
	"context"

	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// way takes a client's commands to Redis, and writes all its replies in order.
type way interface {
	// serve takes a command that the tier allows.
	serve(identity *upstream.Identity, cmd *upstream.Command, args [][]byte)
	// answer and fail are for a command that does not reach Redis. A failure also dooms a transaction.
	answer(reply wire.Reply)
	fail(args [][]byte, failure wire.Reply)
	selectDB(args [][]byte) wire.Reply
	peekRun(values [][]byte, names []string) [][]byte
	// finish writes the replies so far, and pause follows it before the client is waited for.
	finish()
	pause()
	// reset ends a transaction, and close the connection.
	reset()
	close()
	transaction() (inMulti, open bool)

	// followSettings comes after each command that the pod serves, which may change the protocol or the tracking.
	followSettings()
	// learn follows anything that tells the client of Redis. letMemoryCatchUp then brings memory up to that.
	learn()
	letMemoryCatchUp(key []byte)
	// catchUpTracking is [tracking.Client.CatchUp].
	catchUpTracking()
}

// identities says what the tier's Redis is.
type identities interface {
	Known() *upstream.Identity
	Identity(ctx context.Context) (*upstream.Identity, error)
}

// session is one client.
type session struct {
	*port.Client
	common   *copies.Common
	redis    identities
	leases   *lease.Holder
	way      way
	pushes   pushes
	muting   muting
	tracking *tracking.Client
	// serving is set from a pipeline's first command until it is finished.
	serving bool
	// enrolled is the client as the roster has it.
	enrolled port.Description
}

// newSession leaves the way to its caller.
func newSession(c *port.Client, common *copies.Common, table *tracking.Table, implicit *lease.Implicit) *session {
	s := &session{Client: c, common: common, leases: implicit.Holder(c), muting: muting{client: c, out: c.Out}}
	s.pushes = pushes{Client: c, out: c.Out, signal: make(chan struct{}, 1), learn: func() { s.way.learn() }}
	s.tracking = table.Connect(c.ID, s.pushes.alert)
	s.pushes.tracking = s.tracking
	s.pushes.subscriptions = subscriptions{Client: c, ownPrefix: common.OwnPrefix, alert: s.pushes.alert}
	return s
}

// Sessions returns what starts the session of each client of one Redis.
func Sessions(keyspace *copies.Keyspace, implicit *lease.Implicit) func(*port.Client) port.Session {
	return func(client *port.Client) port.Session {
		s := newSession(client, keyspace.Common, keyspace.Tracking, implicit)
		s.redis, s.pushes.subscriptions.servers = keyspace.Redis, oneServer{keyspace}
		s.way = newDirect(connection{client, keyspace, s.leases, s.tracking}, &s.pushes)
		return s
	}
}

func (s *session) Serve(args [][]byte) {
	// Invalidations from before a pipeline go ahead of its replies, as on Redis.
	if !s.serving && s.tracking.On() {
		s.way.catchUpTracking()
		s.pushes.write()
	}
	s.serving = true
	own := wire.Lookup(ownCommands, args[0])
	if s.muting.mutes() {
		s.serveMuted(own, args)
	} else {
		s.dispatch(own, args)
	}
	if own != nil {
		s.way.followSettings()
	}
	if own != nil || s.enrolled.ID == 0 {
		s.enrol()
	}
	var inMulti bool
	inMulti, s.InTransaction = s.way.transaction()
	s.tracking.EndCommand(inMulti)
}

func (s *session) inMulti() bool {
	inMulti, _ := s.way.transaction()
	return inMulti
}

// serveMuted finishes the command at once, so that its reply is the only one to be dropped.
func (s *session) serveMuted(own *ownCommand, args [][]byte) {
	s.way.finish()
	s.muting.begin(own)
	defer s.muting.end()
	s.dispatch(own, args)
	s.way.finish()
}

func (s *session) dispatch(own *ownCommand, args [][]byte) {
	switch {
	case !s.Authenticated() && (own == nil || !own.beforeAuth):
		s.way.answer(port.ErrNoAuth)
	case own == nil || own.queued && s.inMulti():
		s.serveOnRedis(args)
	case !wire.HasArity(args, own.arity):
		s.fail(args, wire.WrongArity(own.name))
	case s.pushes.onlySubscribes() && !own.whileSubscribed:
		s.fail(args, notWhileSubscribed(own.name))
	case !own.immediate && s.inMulti():
		s.fail(args, notInMulti(own.name))
	default:
		if !own.inPipeline {
			s.way.finish()
		}
		if reply := own.serve(s, args); reply.Kind != 0 {
			s.way.answer(reply)
		}
	}
}

func (s *session) serveOnRedis(args [][]byte) {
	identity, err := s.redis.Identity(s.Ctx)
	if err != nil {
		s.fail(args, wire.FailureOf("", err))
		return
	}
	cmd := identity.Commands.Find(args)
	if refusal := s.refusal(identity, cmd, args); refusal.Failed() {
		s.fail(args, refusal)
		return
	}
	if identity.Guard != nil {
		args = s.common.Scripts.Guarded(s.Ctx, identity.Guard, cmd.Name, args)
	}
	s.way.serve(identity, cmd, args)
}

func (s *session) refusal(identity *upstream.Identity, cmd *upstream.Command, args [][]byte) wire.Reply {
	switch {
	case cmd == nil && identity.LacksCommand:
		return wire.Failure("%s; %s", wire.Unknown(args).Text, upstream.NotListed)
	case cmd == nil:
		return wire.Unknown(args)
	case wire.Is(args[0], "cluster"): // clients ask, to tell a Cluster from one server
		return wire.Failure("ERR This instance has cluster support disabled")
	case cmd.Refusal != "":
		return refused(cmd.Name, cmd.Refusal)
	case !wire.HasArity(args, cmd.Arity):
		return wire.WrongArity(cmd.Name)
	case s.pushes.onlySubscribes():
		return notWhileSubscribed(cmd.Name)
	case cmd.Mutates && s.Access == credentials.ReadOnly:
		return port.ErrReadOnly(cmd.Name)
	case (cmd.Name == "config|get" || cmd.Name == "module|list") && s.inMulti():
		return notInMulti(cmd.Name)
	case cmd.Name == "function|restore" && identity.Guard != nil:
		return refused(cmd.Name, "the pod cannot see which commands the functions run; use FUNCTION LOAD, "+
			"or give the tier the least ACL in docs/native-keyspace.md")
	default:
		return wire.Reply{}
	}
}

func refused(name, reason string) wire.Reply {
	return wire.Failure("ERR the '%s' command is refused on a tier: %s", name, reason)
}

// fail answers a command that does not reach Redis.
func (s *session) fail(args [][]byte, failure wire.Reply) {
	if s.pushes.onlySubscribes() { // no transaction can begin
		s.way.answer(failure)
	} else {
		s.way.fail(args, failure)
	}
}

func (s *session) PeekRun(values [][]byte, keys []string) [][]byte {
	if s.tracking.On() || s.pushes.subscriptions.any() || s.muting.mutes() {
		return values
	}
	return s.way.peekRun(values, keys)
}

// Finish sends pushes last, since a client would take the reply that follows one for newer than it.
func (s *session) Finish() {
	s.way.finish()
	s.way.pause()
	s.serving = false
	s.pushes.write()
}

func (s *session) Close() {
	s.common.Roster.Remove(s.ID)
	s.tracking.Close()
	s.pushes.subscriptions.close()
	s.way.close()
	s.leases.Close()
}
