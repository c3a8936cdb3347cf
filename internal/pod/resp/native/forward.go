package native

import (
	"strings"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// briefLimit is the bytes of commands that a client may put on the shared line at once. More take a link.
const briefLimit = 32 << 10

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

// keepBack reports whether it has put the command among the brief ones.
func (f *forwarder) keepBack(identity *upstream.Identity, cmd *upstream.Command, args [][]byte) bool {
	size, hasLine := wire.Size(args, wire.Framing), identity.Untracked == "" && f.DB < upstream.LineDatabases
	if f.link != nil || f.unavailable != nil || f.briefBytes+size > briefLimit || !hasLine || f.tx.doomed || f.asking {
		return false
	}
	// A transaction goes on the line only if it arrives whole. Redis ends it at EXEC, even if it refuses that.
	frames := cmd.Name == "multi" && !f.tx.open() && !identity.LacksCommand && identity.Commands["exec"] != nil ||
		cmd.Name == "exec" && f.tx.inMulti
	if !frames && !cmd.IsBrief(args) || len(f.brief) > 0 && cmd.ReadsKeys != f.briefReads {
		return false
	}
	f.briefReads = cmd.ReadsKeys
	if f.sharedLine().Stalled() {
		return false
	}
	f.brief, f.briefBytes = append(f.brief, wire.AppendCommand(make([]byte, 0, size), args)), f.briefBytes+size
	f.replies.expect(f.tx.follow(cmd.Name, sent{writes: cmd.Writes}))
	return true
}

func (f *forwarder) sharedLine() *upstream.Line {
	if f.briefReads {
		return f.keyspace.Lines.Untracked(f.DB)
	}
	return f.keyspace.Lines.Of(f.DB)
}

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

func (f *forwarder) shareBrief() {
	commands, own := f.brief, f.tracking.LineForWrites(f.DB)
	f.brief, f.briefBytes = nil, 0
	switch {
	case f.unavailable != nil:
		f.replies.receiveFromLine(nil, f.unavailable)
	case f.briefReads:
		f.beforeSending()
		f.receive(f.sharedLine().Share(f.Ctx, commands), false)
	case own != nil:
		f.receive(own.Share(f.Ctx, commands), false)
	default:
		came := f.sharedLine().Share(f.Ctx, append(commands, f.keyspace.BarrierOf(f.Ctx, &f.replies.written)...))
		came.Each = came.Each[:min(len(came.Each), len(commands))]
		f.receive(came, true)
	}
}

func (f *forwarder) receive(came upstream.Replies, onSharedLine bool) {
	f.replies.onLine = onSharedLine
	if !onSharedLine || came.Err != nil {
		f.replies.learn()
	}
	for i := 0; i < len(came.Each) && f.Protocol == 2; i++ {
		came.Each[i] = wire.InRESP2(came.Each[i])
	}
	if came.Err != nil && came.Sent {
		came.Err = upstream.Unanswered(came.Err)
	} else {
		f.unavailable = came.Err
	}
	f.replies.receiveFromLine(came.Each, came.Err)
}

// runOn finishes a script on the client's own line, where its reply must fit in memory.
func (f *forwarder) runOn(line *upstream.Line, cmd *upstream.Command, args [][]byte) {
	f.noteWrite(cmd, args)
	f.replies.expect(sent{writes: cmd.Writes})
	hold := f.Budget.Hold()
	defer hold.Release()
	came := line.Do(f.Ctx, [][]byte{wire.AppendCommand(nil, args)}, func(bytes int64) bool {
		return hold.Size()+bytes <= f.keyspace.Redis.ReplyLimit && hold.Grow(f.Ctx, bytes) == nil
	})
	if len(came.Each) == 1 && len(came.Each[0]) == 0 {
		came.Each[0] = f.replies.encode(nil, wire.Failure("ERR the script has run, but its reply is lost: with CLIENT "+
			"TRACKING on it may have %d bytes, or %v", f.keyspace.Redis.ReplyLimit, intake.ErrBusy))
	}
	f.receive(came, false)
	f.finish()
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
