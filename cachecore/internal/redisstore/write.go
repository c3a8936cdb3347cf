package redisstore

import (
	"cmp"
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// Action is what a Change does.
type Action string

// The actions, as the script spells them.
const (
	Set    Action = "set"
	Delete Action = "delete"
	Check  Action = "check"
	// Expire is a Set that gives the expected entry another lifetime, which a full Redis takes too.
	Expire Action = "expire"
	// disinherit deletes an entry unless the current master took it, or has copied all this process's changes.
	disinherit Action = "disinherit"
)

// argument spares the commonest action its allocation.
func (a Action) argument() any {
	if a == Set {
		return string(Set)
	}
	return string(a)
}

// Change sets or deletes an entry, and revokes its lease.
type Change struct {
	Key    string
	Action Action
	Record *record.Record
	TTL    time.Duration
	// KeepTTL leaves the entry's expiry as it is.
	KeepTTL bool
	// Expect is the digest that the entry must have, unless it is empty.
	Expect string
}

func (s *Store) writeCall(ctx context.Context, changes ...Change) shard.Call {
	c := shard.Call{Script: s.scripts.write, Args: make([]any, 0, 2+4*len(changes))}
	c.Keys, c.Args = make([]string, 0, 2*len(changes)), append(c.Args, s.constant.fetchLimit, s.constant.wakeChannel)
	c.Deadline, _ = ctx.Deadline()
	for _, change := range changes {
		value, ttl := []byte(nil), milliseconds(change.TTL)
		switch change.Action {
		case Set, Expire:
			value = change.Record.Encode(s.Compression)
		case disinherit:
			value = s.positions.list()
		default:
		}
		if change.KeepTTL {
			ttl = -1
		}
		entry, lease, _ := s.keysOf(change.Key, false)
		c.Keys = append(c.Keys, entry, lease)
		c.Args, c.Size = append(c.Args, change.Action.argument(), value, ttl, change.Expect), c.Size+len(value)
	}
	return c
}

// Concurrent writes of up to SmallWrite bytes share a round trip.
const (
	SmallWrite         = 16 << 10
	writesPerRoundTrip = 512
	SetsPerScript      = 128
)

// Write stores a record, and returns the token of the lease that it revoked, if any.
func (s *Store) Write(ctx context.Context, key string, r *record.Record, ttl time.Duration) (string, error) {
	ctx, cancel := shard.UntilDeadline(ctx)
	defer cancel()
	if len(r.Tags) > 0 {
		var err error
		if r.Stamp, err = s.stamp(ctx, shard.Required); err != nil {
			return "", err
		}
	}
	call := s.writeCall(ctx, Change{Key: key, Action: Set, Record: r, TTL: ttl})
	var reply *redis.Cmd
	switch {
	case call.Size > SmallWrite:
		reply = s.Shards.Run(ctx, shard.Ordered, call)[0]
	case call.Deadline.IsZero():
		reply = s.plainSets.Run(ctx, call)[0]
	default:
		reply = s.smallWrites.Run(ctx, call)[0]
	}
	return s.revokedBy(s.repeatWhileReserved(ctx, shard.Ordered, call, NoTicket, reply))
}

// Delete deletes each key by itself, and returns for each the token that it revoked, if any.
func (s *Store) Delete(ctx context.Context, keys []string) (revoked []string, failure error) {
	calls, revoked := make([]shard.Call, len(keys)), make([]string, len(keys))
	for i, key := range keys {
		calls[i] = s.writeCall(ctx, Change{Key: key, Action: Delete})
	}
	for i, reply := range s.smallWrites.Run(ctx, calls...) {
		var err error
		revoked[i], err = s.revokedBy(reply)
		failure = cmp.Or(failure, err)
	}
	return revoked, failure
}

func (s *Store) revokedBy(write *redis.Cmd) (token string, err error) {
	s.positions.note(write)
	tokens, err := write.Slice()
	return shard.Part[string](tokens, 0), err
}

func (s *Store) allRevokedBy(write *redis.Cmd) ([]string, error) {
	s.positions.note(write)
	parts, err := write.StringSlice()
	return parts[:max(len(parts)-1, 0)], err
}

// Swap applies all changes at once, and returns as Delete does. If an entry is not as expected, it
// changes nothing, and returns no tokens but the ticket of the reservation that the caller now holds, if any.
// It is sent once: a swap that was applied, and sent again because its reply was lost, would look like a
// conflict, and the caller would apply it twice.
// The follower may be nil.
func (s *Store) Swap(
	ctx context.Context, changes []Change, ticket Ticket, follower *shard.Follower,
) (revoked []string, held Ticket, err error) {
	ctx, cancel := shard.UntilDeadline(ctx)
	defer cancel()
	call := s.writeCall(ctx, changes...)
	call.Follower = follower
	reply := s.Shards.Run(ctx, shard.Once, withTicket(call, ticket))[0]
	reply = s.repeatWhileReserved(ctx, shard.Once, call, ticket, reply)
	if parts, _ := reply.Slice(); len(parts) == 1 {
		if follower != nil {
			follower.Reply = nil // it has followed no change
		}
		return nil, Ticket(shard.Part[string](parts, 0)), nil
	}
	revoked, err = s.allRevokedBy(reply)
	if err != nil && ticket.Held() {
		held = ticket
	}
	return revoked, held, err
}
