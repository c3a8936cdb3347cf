package shard

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// Script is Lua, with the hash that Redis knows it by.
type Script struct{ source, hash string }

// NewScript does not contact Redis.
func NewScript(source string) *Script {
	sum := sha1.Sum([]byte(source)) // Redis's choice; it guards no secret
	return &Script{source, hex.EncodeToString(sum[:])}
}

// Call is one run of a script.
type Call struct {
	Script *Script
	// Keys must not be empty. The first decides the server.
	Keys []string
	// Args are untyped because go-redis takes them so.
	Args []any
	// Size is the bytes of any large argument.
	Size int
	// Deadline, if not zero, is when the caller of an ordered call stops waiting for it.
	Deadline time.Time
	// Follower is only for a call that is run by itself, on a Set that KeepsOrder.
	Follower *Follower
}

// Part returns an element of a script's reply, or zero if there is none of that type.
func Part[T string | int64 | []any](parts []any, i int) (value T) {
	if i < len(parts) {
		value, _ = parts[i].(T)
	}
	return value
}

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// Literally returns the pattern of Redis that matches just the text.
func Literally(text string) string { return globEscaper.Replace(text) }

func (c *Call) command(ctx context.Context, name, script string, within *window) *redis.Cmd {
	args := append(make([]any, 0, 5+len(c.Keys)+len(c.Args)), name, script, len(c.Keys))
	for _, key := range c.Keys {
		args = append(args, key)
	}
	args = append(args, c.Args...)
	if within != nil {
		opens, closes := within.onServer(c.Deadline)
		args = append(args, opens, closes)
	}
	return redis.NewCmd(ctx, args...)
}

// roundTrip sends the calls together, and once more only those whose script the server lacks.
// With a window, the client does not repeat them.
func (s *shard) roundTrip(ctx context.Context, calls []Call, within *window) []*redis.Cmd {
	sent := s.clock.Now()
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	replies := make([]*redis.Cmd, len(calls))
	for i := range calls {
		replies[i] = calls[i].command(ctx, "evalsha", calls[i].Script.hash, within)
	}
	if f := calls[0].Follower; f == nil || f.sent {
		send(ctx, s.Client, replies, within != nil)
	} else {
		s.sendFollowed(ctx, calls[0].Keys[0], replies[0], f)
	}

	var again []*redis.Cmd
	var loaded map[*Script]bool
	for i, reply := range replies {
		if !redisnode.HasCode(reply.Err(), "NOSCRIPT") {
			continue
		}
		if script := calls[i].Script; loaded[script] && !s.IsCluster() { // a Cluster may redirect each call
			replies[i] = calls[i].command(ctx, "evalsha", script.hash, within)
		} else {
			if loaded == nil {
				loaded = map[*Script]bool{}
			}
			loaded[script], replies[i] = true, calls[i].command(ctx, "eval", script.source, within)
		}
		again = append(again, replies[i])
	}
	send(ctx, s.Client, again, within != nil)
	for i, reply := range replies {
		if redisnode.IsReply(reply.Err()) {
			reply.SetErr(calls[i].Script.nameMissingCommand(reply.Err()))
		}
	}
	s.judge(sent, calls[len(calls)-1].Keys[0], replies[len(replies)-1].Err())
	return replies
}

type unrepeatable struct{ *redis.Cmd }

func (unrepeatable) NoRetry() bool { return true }

// send leaves each command with its reply or its error.
func send(ctx context.Context, client redis.UniversalClient, commands []*redis.Cmd, once bool) {
	wrapped := func(command *redis.Cmd) redis.Cmder {
		if once {
			return unrepeatable{command}
		}
		return command
	}
	switch len(commands) {
	case 0:
	case 1:
		commands[0].SetErr(client.Process(ctx, wrapped(commands[0])))
	default:
		pipe := client.Pipeline()
		for _, command := range commands {
			_ = pipe.Process(ctx, wrapped(command)) // it only queues
		}
		_, err := pipe.Exec(ctx)
		for _, command := range commands {
			if command.Err() == nil && command.Val() == nil {
				command.SetErr(err)
			}
		}
	}
}

var (
	// commandRefusal is how Redis 7 and 8 and Valkey say that a script's command is renamed, reserved or denied.
	// Most of these texts name only the script's line.
	commandRefusal = regexp.MustCompile(`(?i)(?:unknown (?:\w+ )?command|not allowed from script|` +
		`can't run this command|no permissions to run).*user_script:(\d+)`)
	commandCall = regexp.MustCompile(`redis\.call\('(\w+)'`)
)

// nameMissingCommand returns err, wrapped if it says that the script may not run one of its commands.
func (s *Script) nameMissingCommand(err error) error {
	refusal := commandRefusal.FindStringSubmatch(err.Error())
	if refusal == nil {
		return err
	}
	lines := strings.Split(s.source, "\n")
	if line, _ := strconv.Atoi(refusal[1]); line >= 1 && line <= len(lines) {
		if call := commandCall.FindStringSubmatch(lines[line-1]); call != nil {
			return &errs.MissingCommandError{Command: call[1], Cause: err}
		}
	}
	return err
}
