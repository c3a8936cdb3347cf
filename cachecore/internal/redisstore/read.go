package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// State is what a read or a claim found.
type State string

// The states, as the scripts spell them.
const (
	Absent  State = "absent"
	Found   State = "found"
	Granted State = "granted"
	Held    State = "held"
)

// Reading is the answer for one key.
type Reading struct {
	State State
	// Record is nil unless the entry is Found, decodes, and has no invalidated tag.
	Record *record.Record
	// Broken says why a Found entry does not decode.
	Broken error
	// TTL is what is left of a Held lease, or else of the entry. It is negative for no expiry.
	TTL time.Duration
	// Stamp is the tag ledger when the lease was Granted.
	Stamp record.Stamp

	stored   []byte
	rejected string
}

// Digest names the entry that was found, or the one that a claim passed over.
func (r *Reading) Digest() string {
	switch r.State {
	case Found:
		sum := sha1.Sum(r.stored) // the only hash that scripts have; it guards no secret
		return hex.EncodeToString(sum[:])
	case Absent:
		return string(Absent)
	default:
		return r.rejected
	}
}

// Vacant reports whether a lease was Granted on a key with no entry at all.
func (r *Reading) Vacant() bool { return r.State == Granted && r.TTL == -2*time.Millisecond }

func (s *Store) fetchLimit() int { return s.MaxValueSize + headerAllowance }

// Read returns the entries of keys.
func (s *Store) Read(ctx context.Context, keys []string) ([]Reading, error) {
	calls := make([]call, len(keys))
	for i, key := range keys {
		calls[i] = call{s.scripts.read, []string{s.valueKey(key)}, []any{s.fetchLimit()}}
	}
	return s.readings(ctx, s.run(ctx, calls...))
}

func (s *Store) readings(ctx context.Context, replies []*redis.Cmd) ([]Reading, error) {
	readings := make([]Reading, len(replies))
	checks := make([]tagCheck, len(replies))
	for i, reply := range replies {
		state, text, number, err := triple(reply)
		if err != nil {
			return nil, err
		}
		r := &readings[i]
		r.State, r.TTL = State(state), time.Duration(min(number, maxMilliseconds))*time.Millisecond
		if r.State != Found {
			r.rejected = text
			continue
		}
		r.stored = []byte(text)
		if r.Record, r.Broken = record.Decode(r.stored, s.MaxValueSize); r.Broken != nil {
			r.Record = nil
			continue
		}
		checks[i] = tagCheck{r.Record.Tags, r.Record.Stamp}
	}
	revoked, err := s.revoked(ctx, checks)
	for _, i := range revoked {
		readings[i].Record = nil
	}
	return readings, err
}

// maxMilliseconds is the longest span that a time.Duration holds.
const maxMilliseconds = int64(1<<63-1) / int64(time.Millisecond)

// triple unpacks the reply that the reading scripts share.
func triple(reply *redis.Cmd) (first, second string, third int64, err error) {
	parts, err := reply.Slice()
	if err != nil {
		return "", "", 0, err
	}
	if len(parts) != 3 {
		return "", "", 0, fmt.Errorf("a script's reply has %d parts, not 3", len(parts))
	}
	first, _ = parts[0].(string)
	second, _ = parts[1].(string)
	third, _ = parts[2].(int64)
	return first, second, third, nil
}
