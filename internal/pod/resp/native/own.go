package native

import (
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// ownCommand is one that concerns the client's connection, or that Redis does not have.
type ownCommand struct {
	name  string
	arity int
	// serve returns the zero Reply if it has answered by itself.
	serve func(s *session, args [][]byte) wire.Reply

	beforeAuth, whileSubscribed bool
	// In a transaction, Redis queues one that is queued, and one that is immediate is served at once.
	queued, immediate bool
	// inPipeline is set for one that need not wait for the replies before it.
	inPipeline bool
}

var ownCommands = map[string]*ownCommand{}

func init() {
	all := []ownCommand{
		{name: "auth", arity: -2, serve: (*session).Auth, beforeAuth: true},
		{name: "hello", arity: -1, serve: (*session).hello, beforeAuth: true},
		{name: "quit", arity: -1, serve: (*session).Quit, beforeAuth: true, whileSubscribed: true, immediate: true},
		{name: "reset", arity: 1, serve: (*session).reset, beforeAuth: true, whileSubscribed: true, immediate: true},
		{name: "ping", arity: -1, serve: (*session).ping, whileSubscribed: true, queued: true, inPipeline: true},
		{name: "select", arity: 2, serve: (*session).selectDB, immediate: true},
		{name: "client", arity: -2, serve: (*session).client, inPipeline: true},
	}
	subscribe := func(s *session, args [][]byte) wire.Reply { return s.pushes.subscriptions.serve(args) }
	for _, prefix := range []string{"", "p", "s"} {
		all = append(all,
			ownCommand{name: prefix + "subscribe", arity: -2, serve: subscribe, whileSubscribed: true},
			ownCommand{name: prefix + "unsubscribe", arity: -1, serve: subscribe, whileSubscribed: true})
	}
	for name, cmd := range lease.Commands {
		all = append(all, ownCommand{name: name, arity: cmd.Arity, serve: func(s *session, args [][]byte) wire.Reply {
			switch {
			case s.Access == credentials.ReadOnly:
				return port.ErrReadOnly(name)
			case len(args[1]) > item.MaxKeySize:
				return wire.Failure("ERR a leased key has at most %d bytes, not %d", item.MaxKeySize, len(args[1]))
			}
			s.way.letMemoryCatchUp(args[1])
			return cmd.Serve(s.Client, args)
		}})
	}
	for _, cmd := range all {
		ownCommands[cmd.name] = &cmd
	}
}

func (s *session) hello(args [][]byte) wire.Reply {
	version := upstream.OldestVersion
	if identity := s.redis.Known(); identity != nil {
		version = identity.Version
	}
	return s.Hello(args, version)
}

// reset drops all that Redis or the pod remembers of the connection.
func (s *session) reset([][]byte) wire.Reply {
	s.tracking.Stop()
	s.pushes.subscriptions.close()
	s.way.reset()
	s.muting.off, s.muting.skipsNext = false, false
	s.Reset()
	s.way.learn()
	return wire.Status("RESET")
}

func (s *session) ping(args [][]byte) wire.Reply {
	if !s.pushes.onlySubscribes() || len(args) > 2 {
		return s.Ping(args)
	}
	return wire.Array(wire.Word("pong"), wire.Bulk(append(args[1:], nil)[0]))
}

func (s *session) selectDB(args [][]byte) wire.Reply { return s.way.selectDB(args) }

func (s *session) client(args [][]byte) wire.Reply {
	switch sub := strings.ToLower(string(args[1])); sub {
	case "tracking":
		var unable wire.Reply
		if identity := s.redis.Known(); identity != nil && identity.Untracked != "" {
			unable = refused("client|tracking", "it needs "+identity.Untracked+", which the tier lacks on its Redis")
		}
		return s.tracking.Track(s.Ctx, s.DB, args, unable)
	case "caching":
		return s.tracking.Caching(args)
	case "reply":
		return s.muting.set(args)
	case "getredir":
		return wire.Number(s.tracking.Redirection())
	case "trackinginfo":
		return s.tracking.Info()
	case "list":
		return s.listClients(args[2:])
	case "id", "getname", "setname", "setinfo", "info":
		return s.Identify(args)
	default:
		return refused("client|"+sub[:min(len(sub), 128)], "a client acts only on its own connection, with CLIENT ID, "+
			"GETNAME, SETNAME, SETINFO, INFO, LIST, REPLY, TRACKING, TRACKINGINFO, CACHING and GETREDIR")
	}
}
