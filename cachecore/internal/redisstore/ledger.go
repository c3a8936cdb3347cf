package redisstore

import (
	"context"
	"math/rand/v2"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// The tag ledger is one sorted set that maps each invalidated tag to a rising clock. A tagged entry
// carries the ledger's epoch and clock from before its load, and is valid while the epoch is the
// same and none of its tags has a later clock. Eviction takes the whole ledger, and with it the
// epoch, so it can cause misses but never undo an invalidation.

// RememberedTags is how many invalidated tags a ledger holds.
const RememberedTags = 100_000

type tagCheck struct {
	tags  []string
	stamp record.Stamp
}

func (s *Store) ledgerCall(tags []string) call {
	// Far below any floor, and exact as a score.
	epoch := -(1<<50 + rand.Int64N(1<<50))
	return call{s.scripts.readLedger, []string{s.ledgerKey()}, appendTags([]any{epoch}, tags)}
}

func appendTags(args []any, tags []string) []any {
	for _, tag := range tags {
		args = append(args, tag)
	}
	return args
}

func stampOf(reply *redis.Cmd) (record.Stamp, error) {
	epoch, _, clock, err := triple(reply)
	return record.Stamp{Epoch: epoch, Clock: uint64(clock)}, err
}

// Stamp reads the ledger.
func (s *Store) Stamp(ctx context.Context) (record.Stamp, error) {
	return stampOf(s.run(ctx, s.ledgerCall(nil))[0])
}

// revoked returns the indexes of the checks with a tag that was invalidated after their stamp.
func (s *Store) revoked(ctx context.Context, checks []tagCheck) ([]int, error) {
	var calls []call
	var tagged, revoked []int
	for i, check := range checks {
		if len(check.tags) > 0 {
			calls, tagged = append(calls, s.ledgerCall(check.tags)), append(tagged, i)
		}
	}
	if len(calls) == 0 {
		return nil, nil
	}
	for n, reply := range s.run(ctx, calls...) {
		latest, err := stampOf(reply)
		if err != nil {
			return nil, err
		}
		if stamp := checks[tagged[n]].stamp; stamp.Epoch != latest.Epoch || stamp.Clock < latest.Clock {
			revoked = append(revoked, tagged[n])
		}
	}
	return revoked, nil
}

// InvalidateTags makes every entry with one of the tags a miss.
func (s *Store) InvalidateTags(ctx context.Context, tags []string) error {
	return s.run(ctx, call{s.scripts.writeLedger, []string{s.ledgerKey()}, appendTags([]any{RememberedTags}, tags)})[0].Err()
}
