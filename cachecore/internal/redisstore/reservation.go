package redisstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// A large swap, or one from far away, would lose to a busy writer every time. So one that has lost may reserve
// its keys, and others then wait before they set them. Atomicity does not depend on that: the swap still
// compares, and deletes, loads and earlier releases do not wait. That makes it no lease, which any write revokes.

const (
	// reservationTime bounds how long a writer waits, also for a process that has died.
	reservationTime = 2 * time.Second
	// A writer that waits asks again after a pause that doubles.
	shortestPause = time.Millisecond
	longestPause  = 32 * time.Millisecond
)

// ErrReserved is a write that was not made, because it would have had to wait.
var ErrReserved = errors.New("another writer goes first")

// Ticket is what a swap says about reservations. Any value but these holds one. The script spells them the same way.
type Ticket string

const (
	// NoTicket waits for others' reservations.
	NoTicket Ticket = ""
	// WantTicket waits too, and reserves the expected entries if one of them differs.
	WantTicket         Ticket = "wanted"
	ignoreReservations Ticket = "ignore"
)

// Held reports whether the ticket is that of a reservation, which may have run out.
func (t Ticket) Held() bool { return t != NoTicket && t != WantTicket }

func withTicket(call shard.Call, ticket Ticket) shard.Call {
	if ticket != NoTicket {
		call.Args = append(slices.Clip(call.Args), string(ticket))
	}
	return call
}

func isReserved(reply *redis.Cmd) bool {
	return redisnode.HasCode(reply.Err(), "RESERVED")
}

// repeatWhileReserved takes the reply to a write, and returns the first that is no refusal for another's
// reservation. It sends the write by itself, since the one that was refused may have been another of its batch.
func (s *Store) repeatWhileReserved(
	ctx context.Context, mode shard.Mode, call shard.Call, ticket Ticket, reply *redis.Cmd,
) *redis.Cmd {
	if !isReserved(reply) {
		return reply
	}
	began := time.Now()
	for pause := shortestPause; isReserved(reply); pause = min(2*pause, longestPause) {
		if err := life.Sleep(ctx, pause); err != nil {
			return redis.NewCmdResult(nil, err)
		}
		if time.Since(began) > reservationTime {
			ticket = ignoreReservations
		}
		reply = s.Shards.Run(ctx, mode, withTicket(call, ticket))[0]
	}
	return reply
}

// Release ends, in the background, a reservation that no swap has ended. key is one of those that it covers.
func (s *Store) Release(key string, ticket Ticket) {
	s.Life.TryGo(func() {
		ctx := s.Life.Context()
		s.Shards.Run(ctx, shard.Ordered, withTicket(s.writeCall(ctx, Change{Key: key, Action: Check}), ticket))
	})
}
