package redisstore

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Action is what a Change does.
type Action string

// The actions, as the script spells them.
const (
	Set    Action = "set"
	Delete Action = "delete"
	Check  Action = "check"
)

// Change sets or deletes an entry, and revokes its lease.
type Change struct {
	Key    string
	Action Action
	Record *record.Record
	TTL    time.Duration
	// KeepTTL leaves the entry's expiry as it is.
	KeepTTL bool
	// Expect is the digest that the entry must have. Only Swap looks at it.
	Expect string
}

func (s *Store) writeCall(changes ...Change) call {
	c := call{script: s.scripts.write, args: []any{s.fetchLimit(), s.wakeChannel()}}
	for _, change := range changes {
		value, ttl := []byte{}, milliseconds(change.TTL)
		if change.Action == Set {
			value = change.Record.Encode(s.Compression)
		}
		if change.KeepTTL {
			ttl = -1
		}
		c.keys = append(c.keys, s.valueKey(change.Key), s.leaseKey(change.Key))
		c.args = append(c.args, string(change.Action), value, ttl, change.Expect)
	}
	return c
}

// Concurrent writes of up to smallWrite bytes share a round trip.
const (
	smallWrite    = 16 << 10
	writesPerTrip = 512
)

// Write applies each change by itself, and returns for each the token that it revoked, if any.
func (s *Store) Write(ctx context.Context, changes []Change) ([]string, error) {
	calls, via := make([]call, len(changes)), s.smallWrites
	for i, change := range changes {
		calls[i] = s.writeCall(change)
		if change.Record != nil && len(change.Record.Payload) > smallWrite {
			via = nil
		}
	}
	var revoked []string
	for _, reply := range s.runVia(ctx, via, calls...) {
		tokens, err := reply.StringSlice()
		if err != nil {
			return nil, err
		}
		revoked = append(revoked, tokens...)
	}
	return revoked, nil
}

// Swap applies all changes at once, and returns as Write does. If an entry is not as expected, it
// changes nothing and returns no tokens.
func (s *Store) Swap(ctx context.Context, changes []Change) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	c := s.writeCall(changes...)
	return c.script.Run(ctx, sendOnce{s.Client}, c.keys, c.args...).StringSlice()
}

// sendOnce runs scripts without the client's retries. A swap that was applied, and sent again
// because its reply was lost, would look like a conflict, and the caller would apply it twice.
type sendOnce struct{ redis.UniversalClient }

type unrepeatable struct{ *redis.Cmd }

func (unrepeatable) NoRetry() bool { return true }

func (c sendOnce) Eval(ctx context.Context, source string, keys []string, args ...any) *redis.Cmd {
	return c.send(ctx, c.Pipeline().Eval(ctx, source, keys, args...))
}

func (c sendOnce) EvalSha(ctx context.Context, hash string, keys []string, args ...any) *redis.Cmd {
	command := c.send(ctx, c.Pipeline().EvalSha(ctx, hash, keys, args...))
	if redis.HasErrorPrefix(command.Err(), "NOSCRIPT") {
		command.SetErr(redis.ErrNoScript)
	}
	return command
}

// send takes a command that was only built, by a pipeline that never runs.
func (c sendOnce) send(ctx context.Context, command *redis.Cmd) *redis.Cmd {
	command.SetErr(c.Process(ctx, unrepeatable{command}))
	return command
}
