package native

import (
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// briefLimit is the bytes of commands that a client may put on the shared line at once. More take a link.
const briefLimit = 32 << 10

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
