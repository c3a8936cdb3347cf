package redisstore

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// Lease is the right to load one key.
type Lease struct{ Key, Token string }

// NewToken returns a token for a lease. A forced one takes the lease from any holder but its like.
func NewToken(forced bool) string {
	if forced {
		return "*" + rand.Text()
	}
	return rand.Text()
}

// Claim asks for an entry or, failing that, its lease.
type Claim struct {
	Lease
	// Rejected is the digest of an entry that is of no use to the caller.
	Rejected string
}

// Acquire answers each claim with Found, Granted or Held.
func (s *Store) Acquire(ctx context.Context, claims []Claim) ([]Reading, error) {
	calls := make([]call, len(claims), len(claims)+1)
	for i, c := range claims {
		calls[i] = call{s.scripts.acquire, []string{s.valueKey(c.Key), s.leaseKey(c.Key)},
			[]any{s.fetchLimit(), c.Token, milliseconds(s.LeaseTTL), c.Rejected, s.room()}}
	}
	// One key is mostly a hit, which needs no stamp. A batch mostly has a miss, and saves a round trip.
	if len(claims) > 1 {
		calls = append(calls, s.ledgerCall(nil))
	}
	replies := s.runVia(ctx, s.reads, calls...)
	readings, err := s.readings(ctx, calls, replies[:len(claims)])
	// An unreadable ledger leaves an empty stamp, under which no tagged entry is ever valid.
	var stamp record.Stamp
	if len(claims) > 1 {
		stamp, _ = stampOf(replies[len(claims)])
	} else if err == nil && readings[0].State == Granted {
		stamp, _ = s.Stamp(ctx)
	}
	for i := range readings {
		readings[i].Stamp = stamp
	}
	return readings, err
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
}

// Settle ends leases, and reports for each whether it was still held with no tag invalidated
// since its stamp. Only then is its record stored.
func (s *Store) Settle(ctx context.Context, settlements []Settlement) ([]bool, error) {
	checks := make([]tagCheck, len(settlements))
	s.mu.Lock()
	for i, end := range settlements {
		delete(s.kept, end.Lease)
		checks[i] = tagCheck{end.Tags, end.Stamp}
	}
	s.mu.Unlock()
	// A tag invalidated after this check is caught when the entry is read.
	revoked, err := s.revoked(ctx, checks)
	if err != nil {
		return nil, err
	}
	valid := slices.Repeat([]bool{true}, len(settlements))
	for _, i := range revoked {
		valid[i] = false
	}
	calls := make([]call, len(settlements))
	for i, end := range settlements {
		value := []byte{}
		if end.Record != nil && valid[i] {
			stamped := *end.Record
			stamped.Stamp = end.Stamp
			value = stamped.Encode(s.Compression)
		}
		calls[i] = call{s.scripts.settle, []string{s.valueKey(end.Key), s.leaseKey(end.Key)},
			[]any{s.fetchLimit(), end.Token, s.wakeChannel(), value, milliseconds(end.TTL), end.Retire}}
	}
	for i, reply := range s.run(ctx, calls...) {
		held, err := reply.Bool()
		if err != nil {
			return nil, err
		}
		valid[i] = valid[i] && held
	}
	return valid, nil
}

// Renew gives a lease its full lifetime again, and reports whether it was still held.
func (s *Store) Renew(ctx context.Context, lease Lease) (bool, error) {
	return s.run(ctx, s.renewCall(lease))[0].Bool()
}

func (s *Store) renewCall(lease Lease) call {
	return call{s.scripts.renew, []string{s.leaseKey(lease.Key)}, []any{lease.Token, milliseconds(s.LeaseTTL)}}
}

// Keep renews a lease until it is settled.
func (s *Store) Keep(lease Lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept[lease] = struct{}{}
}

func (s *Store) renewKept() {
	ticker := time.NewTicker(s.LeaseTTL / 3)
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		leases := slices.Collect(maps.Keys(s.kept))
		s.mu.Unlock()
		if len(leases) == 0 {
			continue
		}
		calls := make([]call, len(leases))
		for i, lease := range leases {
			calls[i] = s.renewCall(lease)
		}
		s.run(s.life, calls...) // a lease that this fails to renew shows when it is settled
	}
}
