package resp

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/backend"
)

// redisVersion is the Redis whose replies these are. Clients choose their commands by it.
const redisVersion = "7.0.0"

const maxNameSize = 256

func (c *session) login(user, token []byte) reply {
	if !c.Accepts(string(token)) || string(user) != "default" && !c.Open() {
		return failure("WRONGPASS invalid username-password pair or user is disabled.")
	}
	c.authenticated = true
	return okay
}

func (c *session) auth(args [][]byte) reply {
	switch len(args) {
	case 2:
		return c.login([]byte("default"), args[1])
	case 3:
		return c.login(args[1], args[2])
	default:
		return errSyntax
	}
}

func (c *session) hello(args [][]byte) reply {
	protocol := int64(c.protocol)
	if len(args) > 1 {
		var valid bool
		if protocol, valid = integer(args[1]); !valid {
			return failure("ERR Protocol version is not an integer or out of range")
		} else if protocol != 2 && protocol != 3 {
			return failure("NOPROTO unsupported protocol version")
		}
	}
	for rest := args[min(2, len(args)):]; len(rest) > 0; {
		var answer reply
		switch {
		case is(rest[0], "auth") && len(rest) > 2:
			answer, rest = c.login(rest[1], rest[2]), rest[3:]
		case is(rest[0], "setname") && len(rest) > 1:
			answer, rest = c.setName(rest[1]), rest[2:]
		default:
			answer = failure("ERR Syntax error in HELLO option '%s'", rest[0])
		}
		if answer.failed() {
			return answer
		}
	}
	if !c.authenticated {
		return failure("NOAUTH HELLO must be called with the client already authenticated, " +
			"otherwise the HELLO AUTH <user> <pass> " +
			"option can be used to authenticate the client and select the RESP protocol version at the same time")
	}
	c.protocol = int(protocol)
	return pairs(word("server"), word("redis"), word("version"), word(redisVersion), word("proto"), number(protocol),
		word("id"), number(c.id), word("mode"), word("standalone"), word("role"), word("master"), word("modules"), array())
}

func (c *session) quit([][]byte) reply {
	c.closing = true
	return okay
}

func (c *session) ping(args [][]byte) reply {
	switch len(args) {
	case 1:
		return status("PONG")
	case 2:
		return bulk(args[1])
	default:
		return wrongArity("ping")
	}
}

func (c *session) echo(args [][]byte) reply { return bulk(args[1]) }

func (c *session) selectDB(args [][]byte) reply {
	if db, valid := integer(args[1]); !valid {
		return errNotInteger
	} else if db != 0 {
		return failure("ERR DB index is out of range")
	}
	return okay
}

func (c *session) setName(name []byte) reply {
	if len(name) > maxNameSize || bytes.ContainsFunc(name, func(r rune) bool { return r < '!' || r > '~' }) {
		return failure("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	c.name = string(name)
	return okay
}

func (c *session) client(args [][]byte) reply {
	sub := strings.ToLower(string(args[1]))
	arity, known := map[string]int{"id": 2, "getname": 2, "setname": 3, "setinfo": 4, "info": 2}[sub]
	switch {
	case !known:
		return failure("ERR unknown subcommand '%.128s'. A tier has CLIENT ID, GETNAME, SETNAME, SETINFO and INFO.", args[1])
	case len(args) != arity:
		return wrongArity("client|" + sub)
	case sub == "id":
		return number(c.id)
	case sub == "getname" && c.name == "":
		return null
	case sub == "getname":
		return word(c.name)
	case sub == "setname":
		return c.setName(args[2])
	case sub == "info":
		return word(fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d db=0 user=default resp=%d\n",
			c.id, c.conn.RemoteAddr(), c.conn.LocalAddr(), c.name, time.Since(c.connected)/time.Second, c.protocol))
	default:
		return okay // the library's name and version, which nothing here reports
	}
}

// describe serves COMMAND.
func (c *session) describe(args [][]byte) reply {
	names := slices.Sorted(maps.Keys(commands))
	switch {
	case len(args) == 1 || is(args[1], "info") && len(args) == 2:
	case is(args[1], "info"):
		names = nil
		for _, name := range args[2:] {
			names = append(names, strings.ToLower(string(name)))
		}
	case is(args[1], "count"):
		return number(int64(len(commands)))
	case is(args[1], "docs"):
		return pairs()
	default:
		return failure("ERR unknown subcommand '%.128s'. A tier has COMMAND COUNT, INFO and DOCS.", args[1])
	}
	entries := slices.Repeat([]reply{null}, len(names))
	for i, name := range names {
		cmd := commands[name]
		if cmd == nil {
			continue
		}
		flags := array()
		if cmd.readOnly {
			flags = array(status("readonly"))
		} else if cmd.keys.first > 0 {
			flags = array(status("write"))
		}
		entries[i] = array(word(name), number(int64(cmd.arity)), flags, number(int64(cmd.keys.first)),
			number(int64(cmd.keys.last)), number(int64(cmd.keys.step)), array(), array(), array(), array())
	}
	return array(entries...)
}

func (c *session) info(args [][]byte) reply {
	var used uint64
	for _, level := range c.Cache.Stats().Levels {
		used += level.Bytes
	}
	var text []string
	for _, section := range [][2]string{
		{"Server", fmt.Sprintf("redis_version:%s\r\nredis_mode:standalone\r\nserver_name:cachetier\r\nuptime_in_seconds:%d",
			redisVersion, time.Since(c.started)/time.Second)},
		{"Clients", fmt.Sprintf("connected_clients:%d", len(c.listener.Open()))},
		{"Memory", fmt.Sprintf("used_memory:%d\r\nmaxmemory:%d", used, c.Plan.MemoryBytes())},
		{"Persistence", "loading:0"},
		{"Stats", fmt.Sprintf("keyspace_hits:%d\r\nkeyspace_misses:%d", c.RESPReads[backend.Hit].Value(),
			c.RESPReads[backend.Miss].Value())},
		{"Replication", "role:master"},
		{"Cluster", "cluster_enabled:0"},
	} {
		asked := func(arg []byte) bool {
			return is(arg, strings.ToLower(section[0])) || is(arg, "all") || is(arg, "default") || is(arg, "everything")
		}
		if len(args) == 1 || slices.ContainsFunc(args[1:], asked) {
			text = append(text, "# "+section[0]+"\r\n"+section[1]+"\r\n")
		}
	}
	return word(strings.Join(text, "\r\n"))
}
