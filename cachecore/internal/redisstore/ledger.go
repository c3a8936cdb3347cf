package redisstore

import (
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// The tag ledger is one sorted set that maps each invalidated tag to a rising clock. A tagged entry
// carries the ledger's epoch and clock from before its load, and is valid while the epoch is the
// same and none of its tags has a later clock. Eviction takes the whole ledger, and with it the
// epoch, so it can cause misses but never undo an invalidation.

// tagCheck asks whether one of the tags was invalidated after the stamp.
type tagCheck struct {
	tags  []string
	stamp record.Stamp
	// mark is that of a stored entry. A stamp from an earlier master counts only if that master took the entry
	// too: it may be ahead of this one's clock otherwise. Where it counts, it is given this master's epoch.
	mark string

	revoked bool
	err     error
}

func (s *Store) ledgerCall(mark string, tags []string) shard.Call {
	// Far below any floor, and exact as a score.
	epoch := -(1<<50 + rand.Int64N(1<<50))
	args := appendTexts([]any{epoch, mark}, tags)
	return shard.Call{Script: s.scripts.readLedger, Keys: []string{s.ledgerKey()}, Args: args}
}

func appendTexts(args []any, texts []string) []any {
	for _, text := range texts {
		args = append(args, text)
	}
	return args
}

// stamps lets concurrent callers share one read of the ledger, which begins after they have called.
type stamps struct {
	reads readQueues
	last  atomic.Pointer[record.Stamp]
	// These end each round trip with a read of the ledger, which spares a load two round trips of its own.
	claims      readQueues
	settlements *shard.Queue
	// missing is set if the latest claim of a single key was granted, so that the next likely needs a stamp too.
	missing atomic.Bool
}

// sendFirst answers calls that are all alike with the reply to one.
func (s *Store) sendFirst(ctx context.Context, mode shard.Mode, calls ...shard.Call) []*redis.Cmd {
	return slices.Repeat(s.Shards.RunAtOnce(ctx, mode, calls[0]), len(calls))
}

func (st *stamps) take(reply *redis.Cmd) (record.Stamp, error) {
	r, err := parseReply(reply)
	return st.note(record.Stamp{Epoch: r.state, Clock: uint64(r.number)}, err)
}

func (st *stamps) note(stamp record.Stamp, err error) (record.Stamp, error) {
	if err == nil && !st.isLatest(stamp) {
		st.last.Store(new(stamp))
	}
	return stamp, err
}

func (st *stamps) isLatest(stamp record.Stamp) bool {
	last := st.last.Load()
	return last != nil && *last == stamp
}

func (s *Store) stamp(ctx context.Context, mode shard.Mode) (record.Stamp, error) {
	if s.HasSpares() {
		return s.stamps.note(s.spares.stamp(ctx, mode))
	}
	return s.stamps.take(s.stamps.reads[mode].Run(ctx, s.ledgerCall("", nil))[0])
}

// checkAtOnce reports whether it has answered a check. If no tag at all was invalidated since its stamp,
// a read that others share shows so. That is tried only while the stamp is the latest known.
func (s *Store) checkAtOnce(ctx context.Context, mode shard.Mode, check *tagCheck) bool {
	if !s.stamps.isLatest(check.stamp) {
		return false
	}
	now, err := s.stamp(ctx, mode)
	check.revoked, check.err = err != nil, err
	return err != nil || now == check.stamp
}

// checkTags needs no round trip for checks that have no tags.
func (s *Store) checkTags(ctx context.Context, mode shard.Mode, checks []tagCheck) {
	if len(checks) == 1 && len(checks[0].tags) > 0 && s.checkAtOnce(ctx, mode, &checks[0]) {
		return
	}
	var tagged []*tagCheck
	for i := range checks {
		if len(checks[i].tags) > 0 {
			tagged = append(tagged, &checks[i])
		}
	}
	switch {
	case len(tagged) == 0:
	case s.HasSpares():
		s.spares.check(ctx, mode, tagged)
	default:
		s.checkInLedger(ctx, mode, tagged)
	}
}

func (s *Store) checkInLedger(ctx context.Context, mode shard.Mode, tagged []*tagCheck) {
	calls := make([]shard.Call, len(tagged))
	for i, check := range tagged {
		mark := check.mark
		if mark == "" && s.ServerMark && strings.HasPrefix(check.stamp.Epoch, "-") { // an epoch with no mark before it
			mark = noMark
		}
		calls[i] = s.ledgerCall(mark, check.tags)
	}
	for i, reply := range s.reads[mode].Run(ctx, calls...) {
		check := tagged[i]
		latest, err := parseReply(reply)
		if inherited := latest.text; inherited != "" && check.stamp.Epoch == inherited {
			check.stamp.Epoch = latest.state
		}
		check.revoked, check.err = check.stamp.Epoch != latest.state || check.stamp.Clock < uint64(latest.number), err
	}
}

const (
	tagsPerCall = 10_000
	// tagsWhenFull is how far the ledger may grow on a Redis that is out of memory.
	tagsWhenFull = 5000
)

// InvalidateTags makes every entry with one of the tags a miss.
func (s *Store) InvalidateTags(ctx context.Context, tags []string) error {
	if s.HasSpares() {
		return inParts(ctx, tags, s.spares.invalidate)
	}
	return inParts(ctx, tags, s.invalidateInFirst)
}

func inParts(ctx context.Context, tags []string, invalidate func(context.Context, []string) error) error {
	for part := range slices.Chunk(tags, tagsPerCall) {
		if err := invalidate(ctx, part); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) invalidateInFirst(ctx context.Context, tags []string) error {
	return s.onLedgers(ctx, []string{s.ledgerKey()}, s.scripts.writeLedger, invalidationOf(tags))[0]
}

func invalidationOf(tags []string) []any {
	return appendTexts([]any{fence.RememberedTags, tagsWhenFull}, tags)
}

func (s *Store) onLedgers(ctx context.Context, ledgers []string, script *shard.Script, args []any) []error {
	calls, failures := make([]shard.Call, len(ledgers)), make([]error, len(ledgers))
	for i := range ledgers {
		calls[i] = shard.Call{Script: script, Keys: ledgers[i : i+1], Args: args}
	}
	for i, reply := range s.Shards.Run(ctx, shard.Required, calls...) {
		failures[i] = reply.Err()
	}
	return failures
}
