package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"time"
	"unsafe"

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
		calls[i] = call{s.scripts.read, []string{s.valueKey(key)}, []any{s.fetchLimit(), s.room()}}
	}
	return s.readings(ctx, calls, s.runVia(ctx, s.reads, calls...))
}

func (s *Store) readings(ctx context.Context, calls []call, replies []*redis.Cmd) ([]Reading, error) {
	readings := make([]Reading, len(replies))
	checks := make([]tagCheck, len(replies))
	for i, reply := range replies {
		var err error
		if readings[i], err = s.reading(ctx, calls[i], reply); err != nil {
			return nil, err
		}
		if r := readings[i].Record; r != nil {
			checks[i] = tagCheck{r.Tags, r.Stamp}
		}
	}
	revoked, err := s.revoked(ctx, checks)
	for _, i := range revoked {
		readings[i].Record = nil
	}
	return readings, err
}

// largeEntry is the size above which an entry takes a second round trip, and its turn. A reply is
// in memory several times over, so a burst of large ones could take many times a pod's limit.
const largeEntry = 256 << 10

// room is how large an entry a first read takes, or 0 where the size limit leaves none that is larger.
func (s *Store) room() int {
	if s.fetchLimit() <= largeEntry {
		return 0
	}
	return largeEntry
}

// readsPerTrip bounds a shared reply likewise.
const readsPerTrip = 32

func (s *Store) reading(ctx context.Context, c call, reply *redis.Cmd) (Reading, error) {
	state, text, number, err := triple(reply)
	if state == "large" {
		size := min(number, int64(s.fetchLimit()))
		if err := s.largeReads.Acquire(ctx, size); err != nil {
			return Reading{}, err
		}
		defer s.largeReads.Release(size)
		if err := s.BeforeLargeRead(ctx); err != nil {
			return Reading{}, err
		}
		c.args[len(c.args)-1] = 0 // room for any
		state, text, number, err = triple(s.run(ctx, c)[0])
	}
	r := Reading{State: State(state), TTL: time.Duration(min(number, maxMilliseconds)) * time.Millisecond}
	if r.State != Found {
		r.rejected = text
		return r, err
	}
	r.stored = unsafe.Slice(unsafe.StringData(text), len(text)) // the reply is ours alone, so it needs no copy
	if r.Record, r.Broken = record.Decode(r.stored, s.MaxValueSize); r.Broken != nil {
		r.Record = nil
	}
	return r, nil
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
