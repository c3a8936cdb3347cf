package native

import (
	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const readsAtOnce = 256

// reader answers reads from memory. Those that miss, and the reads behind them, are loaded together.
type reader struct {
	connection
	forwarder *forwarder
	replies   *replies
	tx        *transaction

	reads   []copies.Read
	sampler families.Sampler
	// These are reused from one command to the next.
	name     []byte
	keyArgs  [][]byte
	keys     []string
	families []*families.Family
}

// mayUseMemory is false where a read must be ordered with what Redis does for this client.
func (r *reader) mayUseMemory() bool { return !r.replies.awaited() && !r.tx.open() }

func (r *reader) peekRun(values [][]byte, names []string) [][]byte {
	if !r.mayUseMemory() || len(r.reads) > 0 || r.replies.aheadOfMemory() {
		return values
	}
	var room [port.HitsAtOnce]copies.Copy
	table, before := r.keyspace.Families, len(values)
	moment := table.TakeUps()
	run := r.keyspace.Mirror.PeekRun(room[:0], names)
	for i := 0; i < len(run) && run[i].Kind == copies.Value && table.HeldAt(run[i].Family, moment); i++ {
		values = append(values, run[i].Bytes)
		r.replies.see(&run[i])
		if weight := r.sampler.Next(r.keyspace.Usage.Hits); weight > 0 {
			_, key, _ := item.UserKey(names[i])
			r.keyspace.Usage.Hit(r.DB, []string{key}, weight)
		}
	}
	r.leases.Found(names[:len(values)-before]...)
	return values
}

// serve reports whether it has answered a command, or put it among the reads.
func (r *reader) serve(cmd *upstream.Command, args [][]byte) bool {
	if (cmd.Name == "get" || cmd.Name == "mget") && r.leases.Implicit() && !r.tx.open() {
		r.awaitLeases(args[1:])
	}
	if !r.mayUseMemory() || !r.keyspace.Keepable(cmd, r.DB, args) {
		return false
	}
	r.keyArgs, r.keys = cmd.Keys(r.keyArgs[:0], args), r.keys[:0]
	defer clear(r.keyArgs)
	for _, key := range r.keyArgs {
		r.keys = append(r.keys, intake.InPlace(key))
	}
	defer clear(r.keys)
	var held bool
	name := r.nameOf(cmd, args)
	if !r.keyspace.WorthKeeping(name, len(r.keys)) {
		return false
	}
	if r.families, held = r.keyspace.Holds(r.Ctx, r.families[:0], r.DB, r.keys); !held {
		r.keyspace.Usage.Miss(r.DB, name, r.keys[:len(r.families)], false)
		return false
	}
	stalled := r.keyspace.Lines.Of(r.DB).Stalled()
	if stalled && r.replies.aheadOfMemory() {
		return false
	}
	r.replies.letMemoryCatchUp()
	if len(r.reads) == 0 {
		if result, found := r.keyspace.Mirror.Peek(name); found {
			written := r.Sending.TryAdd(result.Value.Bytes) && r.writeCopy(result, name, r.keys)
			r.Sending.Release()
			return written
		}
	}
	if stalled {
		return false
	}
	r.reads = append(r.reads, copies.NewRead(cmd, r.state(), args, r.families))
	if len(r.reads) == readsAtOnce {
		r.finish()
	}
	return true
}

func (r *reader) awaitLeases(keys [][]byte) {
	r.finish()
	r.forwarder.finish()
	present, absent := r.keyspace.Sort(r.Ctx, namesOf(r.Client, keys))
	r.leases.Found(present...)
	r.replies.waited = r.leases.Await(absent)
}

// nameOf is valid until the next call.
func (r *reader) nameOf(cmd *upstream.Command, args [][]byte) string {
	if cmd.Name == "get" {
		return r.ViewKey(args[1])
	}
	r.name = copies.AppendName(r.name[:0], r.state(), args)
	return intake.InPlace(r.name)
}

// writeCopy reports false for a reply that only Redis has.
func (r *reader) writeCopy(result cachecore.Result[copies.Copy], name string, keys []string) bool {
	switch c := result.Value; c.Kind {
	case copies.Elsewhere:
		return false
	case copies.Absent:
		r.Reply(wire.Null)
	case copies.Value:
		wire.WriteBulk(r.Out, c.Bytes)
	case copies.Framed:
		_, _ = r.Out.Write(c.Bytes) // a failure shows at the next flush
	}
	r.replies.see(&result.Value)
	r.replies.countRead(backend.OutcomeOf(result.Source))
	if result.Value.Passed {
		r.noteRead(name, keys, insights.Passed)
		return true
	}
	r.noteRead(name, keys, insights.OutcomeOf(true, &result))
	if result.Source == cachecore.Loaded {
		return true
	}
	if weight := r.sampler.Next(r.keyspace.Usage.Hits); weight > 0 {
		r.keyspace.Usage.Hit(r.DB, keys, weight)
	}
	return true
}

// finish answers the reads.
func (r *reader) finish() {
	if len(r.reads) == 0 {
		return
	}
	reads := r.reads
	r.reads = nil
	var rest copies.Rest
	defer rest.Close()
	results := r.keyspace.Fetch(r.Ctx, r.state(), reads, &rest)
	for i := range results {
		if results[i].Source == cachecore.Loaded && !results[i].Value.Passed {
			r.keyspace.Usage.Miss(r.DB, reads[i].Name, reads[i].Keys(), true)
		}
		if !r.Sending.TryAdd(results[i].Value.Bytes) { // Redis holds it instead, until the client has taken it
			results[i].Value = copies.Copy{Kind: copies.Elsewhere}
		}
	}
	written := 0
	for written < len(results) && r.writeCopy(results[written], reads[written].Name, reads[written].Keys()) {
		written++
	}
	clear(results)
	r.Sending.Release()
	// Behind a reply from Redis, a copy could be the older of the two.
	r.forwarder.forwardReads(reads[written:], &rest)
	r.forwarder.finish()
}

// forwardReads is forward for reads that memory could not answer after all. Some may be on their way already.
func (f *forwarder) forwardReads(reads []copies.Read, rest *copies.Rest) {
	link, sentAlready := rest.Take(reads)
	if link != nil {
		f.link, link.BeforeSending = link, f.beforeSending
	}
	for i, read := range reads {
		if err := f.borrow(f.state()); err != nil {
			f.replies.answer(wire.FailureOf("", err))
			continue
		}
		if i >= sentAlready {
			f.link.SendBytes(read.Command)
		}
		f.link.Patient = f.link.Patient || read.Slow
		f.replies.expect(sent{reads: true})
		f.noteRead(read.Name, read.Keys(), insights.Unkept)
	}
}
