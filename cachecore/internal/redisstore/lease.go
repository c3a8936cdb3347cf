package redisstore

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// Lease is the right to load one key. Flights and remote clients hold the same kind, so each waits for the other.
type Lease struct{ Key, Token string }

// NewToken returns a token for a claim. A forced one takes the lease from any holder but its like.
// The token of the lease that is granted starts with it.
func NewToken(forced bool) string {
	if forced {
		return "*" + rand.Text()
	}
	return rand.Text()
}

// Time is a reading of a server's clock. Zero is none.
type Time int64

// Claim asks for an entry or, failing that, its lease.
type Claim struct {
	Lease
	// Rejected is the digest of an entry that is of no use to the caller.
	Rejected string
	// Skipped is that entry, if the load may build on it.
	Skipped *record.Record
	// Since, unless zero, also accepts the outcome of a load that ended later. For a forced token,
	// the load must have begun later.
	Since Time
}

// Acquire answers each claim with Found, Granted or Held, or with the outcome of another's load.
func (s *Store) Acquire(ctx context.Context, mode shard.Mode, claims []Claim) []Reading {
	calls := make([]shard.Call, len(claims), len(claims)+1)
	for i, c := range claims {
		calls[i] = shard.Call{Script: s.scripts.acquire, Keys: s.loadKeys(c.Key),
			Args: []any{s.constant.fetchLimit, c.Token, s.constant.leaseTTL, c.Rejected, "", s.constant.room}}
		if c.Since != 0 {
			calls[i].Args[4] = int64(c.Since)
		}
	}
	// A hit needs no stamp. A batch mostly has a miss, and so does one key that follows a miss.
	queue := s.reads[mode]
	if !s.HasSpares() && (len(claims) > 1 || s.stamps.missing.Load()) {
		queue = s.stamps.claims[mode]
	}
	replies := queue.Run(ctx, calls...)
	readings := s.readings(ctx, mode, calls, replies[:len(claims)])
	// An unreadable ledger leaves an empty stamp, under which no tagged entry is ever valid.
	var stamp record.Stamp
	granted := slices.ContainsFunc(readings, func(r Reading) bool { return r.State == Granted })
	if len(replies) > len(claims) {
		stamp, _ = s.stamps.take(replies[len(claims)])
	} else if granted {
		stamp, _ = s.stamp(ctx, mode)
	}
	if len(claims) == 1 && s.stamps.missing.Load() != granted {
		s.stamps.missing.Store(granted)
	}
	// Tags are checked after the stamp is read, so that no invalidation falls between the two.
	var checks []tagCheck
	for i, c := range claims {
		if readings[i].State == Granted && c.Skipped != nil && len(c.Skipped.Tags) > 0 {
			if checks == nil {
				checks = make([]tagCheck, len(claims))
			}
			checks[i] = tagCheck{tags: c.Skipped.Tags, stamp: c.Skipped.Stamp}
		}
	}
	s.checkTags(ctx, mode, checks)
	for i, c := range claims {
		r := &readings[i]
		revoked := checks != nil && (checks[i].revoked || checks[i].err != nil)
		r.Stamp, r.SkippedIsCurrent = stamp, r.State == Granted && !r.Vacant() && r.rejected == c.Rejected && !revoked
	}
	return readings
}

// Settlement ends a lease.
type Settlement struct {
	Lease
	Stamp record.Stamp
	// Tags are those of the result, stored or not.
	Tags []string
	// Record is stored for TTL, unless it is nil.
	Record *record.Record
	TTL    time.Duration
	// Retire is the digest of an entry to delete if nothing is stored in its place.
	Retire string
	// Outcome, unless empty, is left for those who wait. Absence comes with an Absent record, and
	// a failure with its Detail.
	Outcome State
	Absent  *record.Record
	Detail  []byte
}

// Settled is the answer to a Settlement.
type Settled struct {
	// Valid is set if the lease was still held, with no tag invalidated since its stamp. Only then
	// can the record be read.
	Valid bool
	At    Time
	Err   error
}

// Settle ends leases.
func (s *Store) Settle(ctx context.Context, settlements []Settlement) []Settled {
	checks := make([]tagCheck, len(settlements))
	for i, end := range settlements {
		s.kept.Delete(end.Lease)
		checks[i] = tagCheck{tags: end.Tags, stamp: end.Stamp}
	}
	if len(settlements) == 1 && s.checksAfterwards(&settlements[0]) {
		return []Settled{s.settleAndCheck(ctx, settlements[0], checks)}
	}
	// A tag invalidated after this check is caught when the entry is read.
	s.checkTags(ctx, shard.Required, checks)
	calls := make([]shard.Call, len(settlements))
	for i, end := range settlements {
		if checks[i].err != nil {
			end.Record, end.Outcome = nil, Unstored
		} else if checks[i].revoked {
			end.Record, end.Outcome = nil, ""
		}
		calls[i] = s.settleCall(end)
	}
	settled := make([]Settled, len(settlements))
	for i, reply := range s.sendSettlements(ctx, calls) {
		settled[i] = s.settled(reply, &checks[i])
	}
	return settled
}

func (s *Store) settled(reply *redis.Cmd, check *tagCheck) Settled {
	s.positions.note(reply)
	parts, err := reply.Slice()
	at := shard.Part[int64](parts, 0)
	if err == nil && at != 0 {
		err = check.err
	}
	return Settled{Valid: err == nil && at != 0 && !check.revoked, At: Time(at), Err: err}
}

// checksAfterwards reports whether a settlement's tags can be checked behind it, in its own round trip. A record
// that turns out to be invalidated is a miss to every reader, but an outcome has no stamp to show that.
func (s *Store) checksAfterwards(end *Settlement) bool {
	return !s.HasSpares() && len(end.Tags) > 0 && end.Record != nil && end.Outcome == "" && s.stamps.isLatest(end.Stamp)
}

func (s *Store) settleAndCheck(ctx context.Context, end Settlement, check []tagCheck) Settled {
	var replies []*redis.Cmd
	if call := s.settleCall(end); call.Size <= SmallWrite {
		replies = s.stamps.settlements.Run(ctx, call)
	} else {
		replies = s.Shards.Run(ctx, shard.Required, call, s.ledgerCall("", nil))
	}
	if now, err := s.stamps.take(replies[1]); err != nil {
		check[0].revoked, check[0].err = true, err
	} else if now != end.Stamp {
		s.checkTags(ctx, shard.Required, check)
	}
	return s.settled(replies[0], &check[0])
}

func (s *Store) sendSettlements(ctx context.Context, calls []shard.Call) []*redis.Cmd {
	if len(calls) == 1 && calls[0].Size <= SmallWrite {
		return s.settlements.Run(ctx, calls...)
	}
	return s.Shards.Run(ctx, shard.Required, calls...)
}

// longestOutcome bounds how long an outcome is kept. A waiter that is not woken looks again when the lease would end.
const longestOutcome = 10 * time.Second

func (s *Store) settleCall(end Settlement) shard.Call {
	encode := func(r *record.Record) []byte {
		if r == nil {
			return nil
		}
		stamped := *r
		stamped.Stamp = end.Stamp
		return stamped.Encode(s.Compression)
	}
	value := encode(end.Record)
	if end.Outcome == Absence {
		end.Detail = encode(end.Absent)
	}
	args := []any{
		s.constant.fetchLimit, end.Token, s.constant.wakeChannel, value, milliseconds(end.TTL), end.Retire,
		string(end.Outcome), end.Detail, s.constant.outcomeTTL,
	}
	return shard.Call{Script: s.scripts.settle, Keys: s.loadKeys(end.Key), Args: args, Size: len(value) + len(end.Detail)}
}

// Renew gives a lease its full lifetime again, and reports whether it was still held.
func (s *Store) Renew(ctx context.Context, lease Lease) (bool, error) {
	return s.Shards.Run(ctx, shard.Required, s.renewCall(lease))[0].Bool()
}

func (s *Store) renewCall(lease Lease) shard.Call {
	return shard.Call{
		Script: s.scripts.renew, Keys: []string{s.leaseKey(lease.Key)}, Args: []any{lease.Token, s.constant.leaseTTL},
	}
}

// Keep renews a lease until it is settled, in one round trip with all others. A remote holder renews its own.
func (s *Store) Keep(lease Lease) { s.kept.Store(lease, struct{}{}) }

func (s *Store) renewKept() {
	ctx := s.Life.Context()
	for life.Sleep(ctx, s.LeaseTTL/3) == nil {
		var calls []shard.Call
		for lease := range s.kept.Range {
			calls = append(calls, s.renewCall(lease))
		}
		// A server that hangs must not hold up the next renewal on the others. A lease that this
		// fails to renew shows when it is settled.
		if len(calls) > 0 {
			s.Life.TryGo(func() { s.Shards.RunAtOnce(ctx, shard.Required, calls...) })
		}
	}
}
