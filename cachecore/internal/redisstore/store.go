// Package redisstore keeps records, leases and the tag ledger of one prefix in Redis.
// Each operation is atomic for its key; the engine decides the order in which they happen.
package redisstore

import (
	"context"
	"embed"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sync/semaphore"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// headerAllowance is room for a record's header, with the most and longest tags.
const headerAllowance = 64 << 10

// Options configures a Store.
type Options struct {
	// Life bounds the renewal of leases, and the subscription that wakes waiters.
	Life         *life.Span
	Shards       *shard.Set
	Prefix       string
	ServerMark   bool
	Compression  record.Compression
	MaxValueSize int
	LeaseTTL     time.Duration
	// BeforeLargeRead may hold up or refuse the read of a large entry.
	BeforeLargeRead func(context.Context) error
}

// readQueues are by mode.
type readQueues [shard.Required + 1]*shard.Queue

// Store is one prefix on one Redis.
type Store struct {
	Options
	scripts     *scripts
	constant    constantArguments
	largeReads  *semaphore.Weighted
	reads       readQueues
	smallWrites *shard.Queue
	// plainSets have no deadline of their own, and settlements store small entries.
	plainSets, settlements *shard.Queue
	stamps                 stamps
	kept                   *xsync.Map[Lease, struct{}]
	watchers               watchers
	inheritance            inheritance
	positions              positions
	// spares is nil unless the tag ledger has some.
	spares            *spares
	lastRefusedAcross atomic.Pointer[time.Time]
}

// constantArguments are those of scripts that never change. go-redis takes them untyped, and each call would
// allocate them again.
type constantArguments struct{ fetchLimit, room, leaseTTL, outcomeTTL, wakeChannel any }

// New returns a Store, without contacting Redis.
func New(options Options) *Store {
	s := &Store{Options: options}
	s.constant = constantArguments{
		fetchLimit: fmt.Sprint(s.fetchLimit()), room: fmt.Sprint(s.room()), wakeChannel: s.wakeChannel(),
		leaseTTL:   fmt.Sprint(milliseconds(s.LeaseTTL)),
		outcomeTTL: fmt.Sprint(milliseconds(min(s.LeaseTTL+time.Second, longestOutcome))),
	}
	s.spares = newSpares(s)
	s.scripts = compile(options.Shards, options.ServerMark, s.HasSpares(), s.inheritanceKey(), s.Prefix+"#reserved")
	s.largeReads = semaphore.NewWeighted(2 * int64(s.fetchLimit()))
	s.openQueues()
	s.kept, s.watchers.byLease = xsync.NewMap[Lease, struct{}](), map[string]map[*Watcher]struct{}{}
	s.positions.byMaster = map[string]position{}
	s.Life.TryGo(s.renewKept)
	return s
}

func (s *Store) openQueues() {
	cores := max(runtime.GOMAXPROCS(0), batch.Overlap)
	ledger := func() shard.Call { return s.ledgerCall("", nil) }
	for _, mode := range []shard.Mode{shard.Optional, shard.Required} {
		reads := shard.QueueOptions{Mode: mode, AtOnce: cores, MaxSize: readsPerRoundTrip}
		s.reads[mode] = s.Shards.NewQueue(reads)
		reads.Gathers, reads.Closing = true, ledger
		s.stamps.claims[mode] = s.Shards.NewQueue(reads)
		s.stamps.reads[mode] = s.Shards.NewQueue(shard.QueueOptions{
			Mode: mode, AtOnce: cores, Gathers: true, Send: s.sendFirst,
		})
	}
	settlements := shard.QueueOptions{Mode: shard.Required, AtOnce: cores, MaxSize: SetsPerScript, Gathers: true}
	s.settlements = s.Shards.NewQueue(settlements)
	settlements.Closing = ledger
	s.stamps.settlements = s.Shards.NewQueue(settlements)

	writes := shard.QueueOptions{Mode: shard.Ordered, AtOnce: batch.Overlap, MaxSize: writesPerRoundTrip}
	s.smallWrites = s.Shards.NewQueue(writes)
	writes.MaxSize, writes.Gathers, writes.Send = SetsPerScript, true, s.sendAsOne
	s.plainSets = s.Shards.NewQueue(writes)
}

// Failing reports whether one of the servers has failed, and not answered since.
func (s *Store) Failing() bool { return s.Shards.Failing() }

// Entries follow the prefix with ':' and bookkeeping follows it with '#', so no key reaches ours.
func (s *Store) valueKey(key string) string { return s.Prefix + ":" + key }
func (s *Store) leasePrefix() string        { return s.Prefix + "#lease" }
func (s *Store) ledgerKey() string          { return s.Prefix + "#tags" }
func (s *Store) wakeChannel() string        { return s.Prefix + "#wake" }

func (s *Store) leaseKey(key string) string {
	_, lease, _ := s.keysOf(key, false)
	return lease
}

// loadKeys are the entry, lease and outcome of a key.
func (s *Store) loadKeys(key string) []string {
	entry, lease, outcome := s.keysOf(key, true)
	return []string{entry, lease, outcome}
}

// keysOf returns keys that are all in one Cluster slot, and parts of one string.
func (s *Store) keysOf(key string, withOutcome bool) (entry, lease, outcome string) {
	b := append(append(append(make([]byte, 0, 256), s.Prefix...), ':'), key...)
	entryEnd, number := len(b), slot.Of(unsafe.String(&b[0], len(b)))
	b = append(slot.AppendTag(append(append(b, s.Prefix...), "#lease"...), number), key...)
	leaseEnd := len(b)
	if withOutcome {
		b = append(slot.AppendTag(append(append(b, s.Prefix...), "#outcome"...), number), key...)
	}
	all := string(b)
	return all[:entryEnd], all[entryEnd:leaseEnd], all[leaseEnd:]
}

// milliseconds rounds down, so that Redis holds nothing longer than it was asked to, but keeps
// the shortest lifetime apart from none.
func milliseconds(ttl time.Duration) int64 {
	if ttl == 0 {
		return 0
	}
	return max(ttl.Milliseconds(), 1)
}

//go:embed lua/*.lua
var sources embed.FS

type scripts struct {
	read, sizes, acquire, settle, renew, write, writeAcross, follow, vouch *shard.Script
	readLedger, writeLedger, copyLedger                                    *shard.Script
}

// compile puts the server's mark before each script. Whatever is written carries it, and counts only
// on that server and its heirs. Where the user asked for the mark, an entry from before that does not count either.
func compile(shards *shard.Set, askedForMark, hasSpares bool, inheritanceKey, reservedKey string) *scripts {
	source := func(name string) string {
		text, err := sources.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		return string(text)
	}
	inheritance := source("no_inheritance")
	if shards.HasMarkedMaster(askedForMark) {
		inheritance = source("inheritance")
	}
	common := shards.Mark(askedForMark) + fmt.Sprintf(
		"local needsMark, noMark, inheritanceKey, vouchingTime, maxAncestors = %t, '%s', %s, %d, %d\n",
		askedForMark, noMark, luaString(inheritanceKey), vouchingTime.Milliseconds(), maxAncestors,
	) + inheritance + source("common")
	script := func(name string) *shard.Script { return shard.NewScript(redisnode.Clock + common + source(name)) }
	reservation := fmt.Sprintf("local isCluster, reservedKey, reservationTime = %t, %s, %d\n%s",
		shards.IsCluster(), luaString(reservedKey), reservationTime.Milliseconds(), source("reservation"))
	onLedger := func(name string) *shard.Script {
		ledger := fmt.Sprintf("local hasSpares = %t\n", hasSpares) + source("ledger")
		return shard.NewScript(redisnode.Clock + common + ledger + source(name))
	}
	write := redisnode.Clock + shard.RefuseLate + common + reservation + source("write")
	return &scripts{
		read: script("read"), acquire: script("acquire"), settle: script("settle"), renew: script("renew"),
		readLedger: onLedger("read_ledger"), writeLedger: onLedger("write_ledger"), copyLedger: onLedger("copy_ledger"),
		sizes: script("sizes"), follow: script("follow"), vouch: script("vouch"),
		write: shard.NewScript(write), writeAcross: shard.NewScript(source("across_slots") + write),
	}
}

// luaString spells each byte as a number, so that no prefix can end the string.
func luaString(text string) string {
	quoted := []byte{'"'}
	for _, b := range []byte(text) {
		quoted = fmt.Appendf(quoted, `\%03d`, b)
	}
	return string(append(quoted, '"'))
}
