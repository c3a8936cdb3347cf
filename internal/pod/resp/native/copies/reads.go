package copies

import (
	"context"
	"hash/maphash"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const (
	maxNameSize = 16 << 10
	// maxKeys is the most that a read may have and be kept. Each is a tag, which every hit must check.
	maxKeys = 128
)

// Kind is what a Copy holds.
type Kind uint8

// The kinds.
const (
	// Absent and Value are the replies to GET, which are the same for every client.
	Absent Kind = iota
	Value
	// Framed is any other reply, as it is sent in one version of the protocol.
	Framed
	// Elsewhere is a reply that memory does not keep, and that the caller must get from Redis.
	Elsewhere
)

// Copy is Redis's reply to a read.
type Copy struct {
	Bytes []byte
	// expires is in Unix milliseconds, or zero.
	expires int64
	Kind    Kind
	// Passed is set if memory was too crowded to load it.
	Passed bool
	// Family is the index of its first key's.
	Family uint16
	// Loaded is the low bits of the [upstream.Moment] after its reply.
	Loaded uint32
}

func (c Copy) size() int { return cap(c.Bytes) }

// Read is a command whose reply may be kept.
type Read struct {
	Name string
	// Command is in its wire form.
	Command []byte
	// Slow is [upstream.Command.Slow].
	Slow bool

	keys []string
	// families are the keys', unless the read is not for memory.
	families       []*families.Family
	isGet, isPlain bool
	// passes is set if its reply will be Passed. That is never so for one that comesTwice in its batch, whose second
	// answer must come from memory.
	passes, comesTwice bool
	// fields is nil unless the key may be a hash whose fields have lifetimes.
	fields *fields
}

// Keys returns the keys that the reply depends on.
func (r Read) Keys() []string { return r.keys }

// needsLink is true of a read whose reply may be large, or differs much between the versions of RESP.
func (r Read) needsLink() bool {
	mayBeLarge := func(f *families.Family) bool { return f.Large.Load() || !f.Small.Load() }
	return !r.isPlain || slices.ContainsFunc(r.families, mayBeLarge)
}

func (r Read) noteSize(bytes int64) {
	for _, f := range r.families {
		if bytes > smallReply {
			f.Large.Store(true)
		} else if !f.Small.Load() {
			f.Small.Store(true)
		}
	}
}

// AppendName appends what Peek finds the reply to any read but GET by.
func AppendName(b []byte, state upstream.State, args [][]byte) []byte {
	b = strconv.AppendInt(append(b, item.ReplyPrefix...), int64(state.DB), 10)
	return wire.AppendCommand(append(b, ':', byte('0'+state.Protocol)), args)
}

// Keepable reports whether memory may hold the reply to a command.
func (k *Keyspace) Keepable(cmd *upstream.Command, db int, args [][]byte) bool {
	return k.Keeps && cmd.Keepable && db < upstream.LineDatabases &&
		wire.Size(args, wire.Framing) < maxNameSize-wire.Framing
}

// Holds appends the family of each key, and reports whether all are held. It waits for a new one to be announced.
func (k *Keyspace) Holds(
	ctx context.Context, found []*families.Family, db int, keys []string,
) (_ []*families.Family, held bool) {
	held = len(keys) > 0 && len(keys) <= maxKeys
	for i := 0; i < len(keys) && len(keys) <= maxKeys; i++ {
		f := k.Families.Of(db, keys[i])
		if f != nil && f.Awaited.Load() {
			_ = k.directory.Refresh(ctx) // the read passes otherwise
			f.Awaited.Store(false)
		}
		found, held = append(found, f), held && f.Held()
	}
	return found, held
}

// NewRead copies a command that is Keepable, and the families that Holds has found.
func NewRead(cmd *upstream.Command, state upstream.State, args [][]byte, held []*families.Family) Read {
	if cmd.Name == "get" {
		return readOfValue(state.DB, string(args[1]), slices.Clone(held))
	}
	r := Read{
		Name: string(AppendName(nil, state, args)), Command: wire.AppendCommand(nil, args), Slow: cmd.Slow,
		families: slices.Clone(held), isPlain: cmd.IsPlain(args), fields: fieldsOf(cmd, args),
	}
	for _, key := range cmd.Keys(nil, args) {
		r.keys = append(r.keys, string(key))
	}
	return r
}

// fewKeys is the most that a read may have and be kept the first time.
const fewKeys = 8

// recentReads has a digest of each of the latest reads with many keys, in a place that its name chooses.
type recentReads [1 << 13]atomic.Uint32

// WorthKeeping is false the first time that a read with many keys comes. Most never come again, and to keep
// one costs Redis a command for each key.
func (k *Keyspace) WorthKeeping(name string, keys int) bool {
	if keys <= fewKeys {
		return true
	}
	hash := maphash.String(k.seed, name)
	if digest := uint32(hash >> 32); k.recent[hash%uint64(len(k.recent))].Swap(digest) == digest {
		return true
	}
	_, isKept := k.Mirror.Peek(name)
	return isKept
}

func readOfValue(db int, key string, held []*families.Family) Read {
	return Read{
		Name: item.KeyIn(db, key), Command: wire.AppendWords(nil, "GET", key), keys: []string{key}, families: held,
		isGet: true, isPlain: true,
	}
}

// Fetch returns the reply to each read, whose families must have been held since the read began. Those that memory
// lacks, and that no other caller is loading, go to Redis together. A reply that could not be had is Elsewhere.
// rest may be nil.
func (k *Keyspace) Fetch(ctx context.Context, state upstream.State, reads []Read, rest *Rest) []cachecore.Result[Copy] {
	names, byName := make([]string, len(reads)), make(map[string]Read, len(reads))
	for i, r := range reads {
		_, r.comesTwice = byName[r.Name]
		names[i], byName[r.Name] = r.Name, r
		if r.isGet {
			k.databases.Or(1 << state.DB)
		} else {
			k.hasReplies.Store(true)
		}
	}
	load := func(ctx context.Context, loads []*cachecore.Load[Copy]) (map[string]Copy, error) {
		batch := loading{Keyspace: k, state: state, loads: loads, keeps: true, rest: rest}
		for _, load := range loads {
			r := byName[load.Key]
			r.passes = !r.comesTwice && len(r.families) > 0 && !k.Usage.Admits(state.DB, r.Name, r.keys, r.families[0])
			batch.reads = append(batch.reads, r)
		}
		return batch.run(ctx)
	}
	results, err := k.Mirror.Fetch(ctx, names, load)
	if err != nil {
		return failed(err, len(reads))
	}
	for i := range results {
		if results[i].Err != nil {
			results[i].Value = Copy{Kind: Elsewhere}
		}
	}
	return results
}

func failed(err error, count int) []cachecore.Result[Copy] {
	return slices.Repeat([]cachecore.Result[Copy]{{Value: Copy{Kind: Elsewhere}, Err: err}}, count)
}
