// Package tier runs Redis commands on the entries of a tier, which is its Tier keyspace. Package native
// is the same for the Native keyspace. docs/connecting.md lists the commands and where they differ.
//
// A session only decides who serves each command: the reader, the writer, a run of a pipeline, which is put off and
// then goes to one of those two, or a transaction. What a command does to its keys is a function of a view.
package tier

import (
	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// session is one connection.
type session struct {
	*port.Client
	leases *lease.Holder
	reader reader
	writer writer
	run    run
	// transaction is nil outside MULTI.
	transaction *transaction
}

// Sessions returns what starts the session of each client.
func Sessions(implicit *lease.Implicit) func(*port.Client) port.Session {
	shared := batch.New[string, call, updated](batch.Options{AtOnce: turnsPerKey, Patience: turnPatience})
	return func(c *port.Client) port.Session {
		leases := implicit.Holder(c)
		w := writer{c, leases, shared, len(c.Plan.LevelServers()) > 0}
		return &session{Client: c, leases: leases, reader: reader{c, leases}, writer: w}
	}
}

func (s *session) Serve(args [][]byte) {
	c := call{wire.Lookup(commands, args[0]), args, s.DB}
	if refusal := s.refusal(c); refusal.Failed() {
		s.Finish()
		if s.transaction != nil {
			s.transaction.doomed = true
		}
		s.Reply(refusal)
	} else {
		s.noteWrite(c)
		if !s.joinRun(c) {
			s.serveAlone(c)
		}
	}
	s.InTransaction, s.KeepsArguments = s.transaction != nil, s.transaction != nil
}

// refusal returns a failure for a command that can be neither run nor queued.
func (s *session) refusal(c call) wire.Reply {
	switch {
	case c.command == nil:
		return unknown(s.Client, c.args)
	case !wire.HasArity(c.args, c.arity):
		return wire.WrongArity(c.name)
	case !s.Authenticated() && !c.beforeAuth:
		return port.ErrNoAuth
	case s.Access == credentials.ReadOnly && c.writes():
		return port.ErrReadOnly(c.name)
	}
	for key := range c.keys.of(c.args) {
		if len(key) > item.MaxKeySize {
			return wire.Failure("ERR a key has at most %d bytes, not %d", item.MaxKeySize, len(key))
		}
	}
	return wire.Reply{}
}

// joinRun reports whether it has put a command off. Otherwise every earlier one has been answered.
func (s *session) joinRun(c call) bool {
	if len(s.run.calls) == 0 && !s.HasInput() {
		return false
	}
	kind, bytes := kindOf(c, s.leases.Implicit()), wire.Size(c.args, wire.ArgumentOverhead)
	if kind == overwrites && !s.writer.hasRedisLevel { // they would share nothing, and leave much garbage
		kind = alone
	}
	if !s.run.takes(c, kind, bytes) {
		s.Finish()
	}
	if kind == alone || bytes > bytesPerRun || s.transaction != nil {
		return false
	}
	s.run = run{kind, append(s.run.calls, c.owned()), s.run.bytes + bytes}
	return true
}

func (s *session) serveAlone(c call) {
	switch {
	case s.transaction != nil && !c.immediate:
		s.Reply(s.transaction.enqueue(c))
	case c.serve != nil:
		s.Reply(c.serve(s, c))
	case c.readOnly:
		s.Reply(s.reader.read(c))
	default:
		s.Reply(s.writer.write(c))
	}
	s.Sending.Release()
}

// Finish answers the run.
func (s *session) Finish() {
	r := s.run
	s.run = run{}
	switch {
	case len(r.calls) == 1:
		s.serveAlone(r.calls[0])
	case r.kind == reads:
		s.reader.answerRun(r.calls)
	case r.kind == overwrites:
		s.writer.answerOverwrites(r.calls)
	case r.kind == updates:
		for _, answer := range s.writer.update(r.calls) {
			s.Reply(answer)
		}
	}
}

func (s *session) PeekRun(values [][]byte, keys []string) [][]byte {
	if len(s.run.calls) > 0 {
		return values
	}
	var room [port.HitsAtOnce]item.Item
	for _, value := range s.Cache.PeekRun(room[:0], keys) {
		values = append(values, value.Body)
	}
	s.leases.Found(keys[:len(values)]...)
	return values
}

func (s *session) Close() { s.leases.Close() }
