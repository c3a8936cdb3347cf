package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// In a Cluster the tag ledger has two spares, on other shards, each with an epoch and a clock of its own. An
// invalidation must reach two of the three. An entry is valid if two vouch for it and none says otherwise, so one of
// them has seen each invalidation. A ledger on the entry's own shard would not do: no tag could be invalidated while
// any shard is down, since that shard may come back with its entries.
//
// Earlier releases know only the first ledger. What they invalidate there is copied to the spares by whoever notices.
// Their entries have no stamp of the spares, which vouch for those until the first ledger misses an invalidation.

const (
	ledgerCount, ledgerQuorum = 3, 2
	// firstHasMissed is the tag by which the spares remember that.
	firstHasMissed = "\xff#missed"
)

// spares is the three ledgers of a Store.
type spares struct {
	*Store
	keys   [ledgerCount]string
	stamps *batch.Batcher[shard.Mode, struct{}, stampOrError]
	copies *batch.Batcher[struct{}, struct{}, error]
	// owed is what the first ledger has missed. Earlier releases would go by that one alone after a rollback.
	owed *backlog.Backlog
}

type stampOrError struct {
	record.Stamp
	err error
}

// spareKeys returns false where a hash tag in the prefix keeps all keys on one shard.
func spareKeys(first string) (keys [ledgerCount]string, possible bool) {
	// Each lies in its own third of the slots, as far into it as the first does in its own. But a fourth
	// shard is given a quarter from one end of each third, so they keep clear of those.
	const third, margin = slot.Count/ledgerCount + 1, 1400
	home := slot.Of(first)
	keys[0] = first
	for i := 1; i < ledgerCount; i++ {
		keys[i] = first + slot.TagOf((home/third+i)%ledgerCount*third+min(max(home%third, margin), third-margin))
	}
	return keys, !strings.Contains(first, "{")
}

func newSpares(s *Store) *spares {
	keys, possible := spareKeys(s.ledgerKey())
	if !possible || !s.Shards.IsCluster() {
		return nil
	}
	cores := max(runtime.GOMAXPROCS(0), batch.Overlap)
	p := &spares{
		Store: s, keys: keys, copies: batch.New[struct{}, struct{}, error](batch.Options{AtOnce: 1}),
		stamps: batch.New[shard.Mode, struct{}, stampOrError](batch.Options{AtOnce: cores}),
	}
	p.owed = backlog.New(s.Life, p.repay, func(error) {}) // the caller of each other call to that shard is told
	return p
}

// HasSpares reports whether an earlier release's invalidation of a tag must be made again.
func (s *Store) HasSpares() bool { return s.spares != nil }

// answers are what the ledgers said to one question.
type answers [ledgerCount]struct {
	reply
	err error
}

// failure is nil if enough have answered.
func (a *answers) failure() error {
	return belowQuorum(a[0].err, a[1].err, a[2].err)
}

func belowQuorum(failures ...error) error {
	failures = slices.DeleteFunc(slices.Clone(failures), func(err error) bool { return err == nil })
	if len(failures) > ledgerCount-ledgerQuorum {
		return failures[0]
	}
	return nil
}

// ask reads all ledgers for each check. It waits for a server that is failing only if it cannot do without.
func (p *spares) ask(ctx context.Context, mode shard.Mode, checks []*tagCheck) []answers {
	all := p.askOnce(ctx, shard.Optional, checks)
	if mode != shard.Optional && slices.ContainsFunc(all, func(a answers) bool { return a.failure() != nil }) {
		all = p.askOnce(ctx, mode, checks)
	}
	if !slices.ContainsFunc(all, func(a answers) bool { return a[0].extra == "uncopied" }) {
		return all
	}
	copying, _ := p.copies.Add(struct{}{}, struct{}{}, p.copyToSpares)
	if cmp.Or(copying.Await(ctx)) != nil { // the first ledger has the last word anyway
		return all
	}
	return p.askOnce(ctx, shard.Optional, checks)
}

func (p *spares) askOnce(ctx context.Context, mode shard.Mode, checks []*tagCheck) []answers {
	all := make([]answers, len(checks))
	var ledgers sync.WaitGroup
	for ledger, key := range p.keys {
		calls := make([]shard.Call, len(checks))
		for i, check := range checks {
			tags := check.tags
			if ledger > 0 && check.isOfEarlierRelease() {
				tags = []string{firstHasMissed}
			}
			calls[i] = p.ledgerCall("", tags)
			calls[i].Keys[0] = key
		}
		ledgers.Go(func() {
			for i, command := range p.reads[mode].Run(ctx, calls...) {
				all[i][ledger].reply, all[i][ledger].err = parseReply(command)
			}
		})
	}
	ledgers.Wait()
	return all
}

func (c *tagCheck) isOfEarlierRelease() bool { return len(c.tags) > 0 && c.stamp.Spares == "" }

// stamp leaves the part of a ledger that has not answered empty.
func (p *spares) stamp(ctx context.Context, mode shard.Mode) (record.Stamp, error) {
	shared, _ := p.stamps.Add(mode, struct{}{}, func([]struct{}) stampOrError {
		a := p.ask(p.Life.Context(), mode, []*tagCheck{{}})[0]
		if err := a.failure(); err != nil {
			return stampOrError{err: err}
		}
		return stampOrError{Stamp: record.Stamp{
			Epoch: a[0].state, Clock: uint64(a[0].number),
			Spares: fmt.Sprintf("%s_%d,%s_%d", a[1].state, a[1].number, a[2].state, a[2].number),
		}}
	})
	result, err := shared.Await(ctx)
	return result.Stamp, cmp.Or(err, result.err)
}

func (p *spares) check(ctx context.Context, mode shard.Mode, checks []*tagCheck) {
	for i, a := range p.ask(ctx, mode, checks) {
		checks[i].revoked, checks[i].err = !a.vouchFor(checks[i]), a.failure()
	}
}

func (a *answers) vouchFor(check *tagCheck) bool {
	stamps := [ledgerCount]record.Stamp{check.stamp}
	for i, text := range strings.SplitN(check.stamp.Spares, ",", ledgerCount-1) {
		epoch, clock, _ := strings.Cut(text, "_")
		stamps[i+1].Epoch = epoch
		stamps[i+1].Clock, _ = strconv.ParseUint(clock, 10, 64) // zero vouches for the least
	}
	vouching := 0
	for ledger, answer := range a {
		hasSeen := answer.err == nil && answer.state == stamps[ledger].Epoch
		if check.isOfEarlierRelease() {
			if ledger == 0 && !hasSeen {
				return false
			}
			hasSeen = answer.err == nil
		}
		if hasSeen && uint64(answer.number) > stamps[ledger].Clock {
			return false
		} else if hasSeen {
			vouching++
		}
	}
	return vouching >= ledgerQuorum
}

// invalidate takes at most tagsPerCall.
func (p *spares) invalidate(ctx context.Context, tags []string) error {
	failures := p.write(ctx, p.keys[:], tags)
	if err := belowQuorum(failures...); err != nil || failures[0] == nil {
		return err
	}
	p.owed.Add(backlog.Invalidation{Tags: tags})
	if _, err := p.stamp(ctx, shard.Required); err != nil { // which makes the spares, if nothing has yet
		return err
	}
	return errors.Join(p.write(ctx, p.keys[1:], []string{firstHasMissed})...)
}

func (p *spares) write(ctx context.Context, ledgers, tags []string) []error {
	return p.onLedgers(ctx, ledgers, p.scripts.writeLedger, invalidationOf(tags))
}

func (p *spares) repay(ctx context.Context, owed backlog.Invalidation) error {
	if owed.All {
		return p.copyStep(ctx, "forget").Err()
	}
	return inParts(ctx, owed.Tags, p.invalidateInFirst)
}

func (p *spares) copyStep(ctx context.Context, args ...any) *redis.Cmd {
	return p.Shards.Run(ctx, shard.Required, shard.Call{Script: p.scripts.copyLedger, Keys: p.keys[:1], Args: args})[0]
}

// copyToSpares ends the spares' epochs where there is too much to copy.
func (p *spares) copyToSpares([]struct{}) error {
	ctx := p.Life.Context()
	listed, err := p.copyStep(ctx, "list", tagsPerCall).Slice()
	if err != nil {
		return err
	}
	var tags []string
	for _, member := range shard.Part[[]any](listed, 3) {
		if name, _ := member.(string); strings.HasPrefix(name, ":") {
			tags = append(tags, name[1:])
		}
	}
	switch {
	case shard.Part[int64](listed, 2) == 1:
		err = belowQuorum(p.onLedgers(ctx, p.keys[1:], p.scripts.copyLedger, []any{"forget"})...)
	case len(tags) > 0:
		err = belowQuorum(p.write(ctx, p.keys[1:], tags)...)
	}
	if clock := shard.Part[int64](listed, 1); err == nil && clock > 0 {
		err = p.copyStep(ctx, "done", shard.Part[string](listed, 0), clock).Err()
	}
	return err
}
