package native

import (
	"strings"

	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// forwarder owns the way to Redis.
type forwarder struct {
	connection
	replies *replies
	tx      *transaction
	pushes  *pushes

	// link is kept between round trips only for a transaction.
	link *upstream.Link
	// unavailable, unless nil, is why there is no link. It holds until the client waits, so that a
	// pipeline does not fail once for each command, or go on after a gap.
	unavailable error
	// brief commands are kept back while there is no link. If none is needed before the client waits, they
	// go on a line, in a round trip with those of other clients.
	brief      [][]byte
	briefBytes int
	// briefReads is set if they are reads. They are either all reads, or none is.
	briefReads bool
	// asking is set for the shard to which a slot is being moved. It gets one command, or transaction, at a time.
	asking bool
	// beforeSending is for each link.
	beforeSending func()
	// keys is reused from one command to the next.
	keys [][]byte
}

// forward sends a command, or keeps it back. Its reply is written by finish.
func (f *forwarder) forward(identity *upstream.Identity, cmd *upstream.Command, args [][]byte) {
	blocks, kills := cmd.Blocks && !f.tx.inMulti, strings.HasSuffix(cmd.Name, "|kill")
	if blocks || kills {
		f.finish()
	}
	if f.tx.doomed && f.tx.inMulti {
		if cmd.Name == "exec" || cmd.Name == "discard" {
			f.abort()
		}
		f.replies.answer(replyWhenDoomed(cmd.Name))
		return
	}
	f.noteWrite(cmd, args)
	f.notePassed(cmd, args)
	if f.keepBack(identity, cmd, args) {
		return
	}
	if err := f.prepareLink(cmd, blocks, kills); err != nil {
		f.fail(args, wire.FailureOf("", err))
		return
	}
	f.link.Send(args)
	next := sent{writes: cmd.Writes, reads: cmd.Keepable}
	if !f.tx.inMulti {
		next.rewrite = f.rewriterOf(identity, cmd)
	}
	f.replies.expect(f.tx.follow(cmd.Name, next))
	switch {
	case blocks:
		f.pushes.awaitBlocked(f.link)
		f.finish()
	case f.tx.selects && !f.tx.inMulti:
		f.learnDatabase()
	case kills:
		f.finish()
	}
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

func (f *forwarder) noteWrite(cmd *upstream.Command, args [][]byte) {
	if cmd.Name == "select" {
		f.replies.written.LoseDatabase(f.DB)
	}
	if cmd.Writes {
		f.keys = cmd.Keys(f.keys[:0], args)
		f.replies.written.Add(cmd, f.DB, f.keys)
		f.endLeases(cmd, f.keys)
		clear(f.keys)
	}
}

// endLeases covers the writes that may leave an absent key absent. Redis announces all others.
func (f *forwarder) endLeases(cmd *upstream.Command, keys [][]byte) {
	switch {
	case isDelete(cmd):
		f.keyspace.BeforeDelete(f.Ctx, namesOf(f.Client, keys))
	case isFlush(cmd):
		f.keyspace.BeforeFlush(f.Ctx)
	case cmd.RunsScript:
		f.keyspace.BeforeScript(f.Ctx, namesOf(f.Client, keys))
	case f.leases.Implicit() && f.keyspace.Mirror.Leases().Any():
		f.leases.Found(namesOf(f.Client, keys)...)
	}
}

func isDelete(cmd *upstream.Command) bool {
	return cmd.Name == "del" || cmd.Name == "unlink" || cmd.Name == "getdel"
}

func isFlush(cmd *upstream.Command) bool { return cmd.Name == "flushdb" || cmd.Name == "flushall" }

func (f *forwarder) prepareLink(cmd *upstream.Command, blocks, kills bool) error {
	state := f.state()
	if kills { // a busy Redis refuses SELECT
		state.DB = 0
	}
	if err := f.borrow(state); err != nil {
		return err
	}
	if blocks || cmd.Name == "watch" || cmd.Name == "multi" {
		if err := f.link.Pin(); err != nil {
			return err
		}
	}
	if blocks && cmd.AwaitsWrites {
		if err := f.keyspace.WriteNothing(f.link); err != nil {
			return upstream.Unavailable(err)
		}
	}
	if f.asking && !f.tx.inMulti {
		if _, err := f.link.Do("ASKING"); err != nil {
			return upstream.Unavailable(err)
		}
	}
	f.link.Patient = f.link.Patient || blocks || cmd.Slow
	return nil
}

// borrow returns nil once there is a link. The brief commands go first on a new one.
func (f *forwarder) borrow(state upstream.State) error {
	if f.link != nil || f.unavailable != nil {
		return f.unavailable
	}
	if f.link, f.unavailable = f.keyspace.Redis.Borrow(f.Ctx, state); f.unavailable != nil {
		return f.unavailable
	}
	if f.tx.inMulti && len(f.brief) > 0 { // its MULTI is among them
		if f.unavailable = f.link.Pin(); f.unavailable != nil {
			f.link.Release()
			f.link = nil
			return f.unavailable
		}
	}
	f.link.BeforeSending = f.beforeSending
	for _, command := range f.brief {
		f.link.SendBytes(command)
	}
	f.brief, f.briefBytes = nil, 0
	return nil
}

// finish writes the replies to all that was forwarded, after the barrier.
func (f *forwarder) finish() {
	if f.tx.inMulti && len(f.brief) > 0 && f.borrow(f.state()) != nil {
		f.tx.lose()
	}
	if len(f.brief) > 0 {
		f.shareBrief()
	} else if f.replies.awaited() {
		f.link.Flush()
		f.replies.receive(f.link, f.tx)
	}
	if f.link != nil && f.tx.linkInDoubt && !f.tx.inMulti {
		f.link.Break()
	}
	if f.link != nil && f.link.Broken() {
		f.tx.lose()
	}
	// A link that is not pinned has seen no MULTI or WATCH: the pod has refused them.
	if f.link != nil && (f.link.Broken() || !f.link.Pinned() || !f.tx.open()) {
		f.link.Release()
		f.link, f.tx.linkReplies = nil, linkReplies{}
	}
	f.replies.release()
	if !f.tx.inMulti {
		f.replies.written.Reset()
	}
}

// fail answers a command that does not reach Redis.
func (f *forwarder) fail(args [][]byte, failure wire.Reply) {
	if f.tx.refuse(args) {
		f.abort()
	}
	f.replies.answer(failure)
}

func (f *forwarder) abort() {
	f.finish()
	f.reset()
}

// reset ends a transaction by closing its link, which makes Redis discard it.
func (f *forwarder) reset() {
	if f.link != nil {
		f.link.Break()
		f.link.Release()
	}
	f.link, *f.tx = nil, transaction{}
}
