package native

import (
	"bufio"
	"errors"
	"io"
	"runtime/debug"
	"sync"

	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// part is what one shard gets of a client's command.
type part struct {
	route shards.Route
	args  [][]byte
	// queued are the MULTI and the commands of a transaction, whose EXEC is args.
	queued [][][]byte
	// marked is CLIENT CACHING, and waited is set for a read that has waited for another client's value.
	marked, waited bool
	isScript       bool
	// branch is the one on which its reply comes.
	branch *branch
}

// branch is one client's way to one shard. It runs beside the others, and writes its replies into a pipe. So a large
// reply streams as it does from one server, and waits in Redis until its turn has come.
type branch struct {
	*direct
	shard *shards.Shard
	// parts are those of the present run, and unread counts the ones whose replies are still to be taken.
	parts  []*part
	unread int
	pipe   *pipe
	done   sync.WaitGroup
}

type pipe struct {
	reader *io.PipeReader
	in     *bufio.Reader
	out    *bufio.Writer
}

// pipes are pooled, since a client has a branch for each shard, and most are idle.
var pipes = sync.Pool{New: func() any {
	const size = 16 << 10
	return &pipe{in: bufio.NewReaderSize(nil, size), out: bufio.NewWriterSize(nil, size)}
}}

var errBranchEnded = errors.New("a shard's replies have ended early")

func (b *branch) add(p *part) {
	b.parts, p.branch = append(b.parts, p), b
	b.unread++
}

// start runs the parts, unless it has already.
func (b *branch) start() {
	if b.pipe != nil {
		return
	}
	reader, writer := io.Pipe()
	b.pipe = pipes.Get().(*pipe)
	b.pipe.reader, b.Out = reader, b.pipe.out
	b.pipe.in.Reset(reader)
	b.Out.Reset(writer)
	b.done.Go(func() {
		defer func() {
			if cause := recover(); cause != nil {
				b.Log.Error("a RESP command panicked", "cause", cause, "stack", string(debug.Stack()))
			}
			writer.CloseWithError(errBranchEnded)
		}()
		b.run()
	})
}

func (b *branch) run() {
	b.followSettings()
	for i := 0; i < len(b.parts) && !b.Closing; i++ {
		p := b.parts[i]
		b.pastMemory, b.forwarder.asking = p.route.Past, p.route.Asking
		b.replies.waited = b.replies.waited || p.waited
		b.tracking.Mark(p.marked)
		for _, args := range p.queued {
			b.serveAllowed(args)
		}
		b.serveAllowed(p.args)
	}
	b.finish()
	b.pause()
	_ = b.Out.Flush() // the reader has given up otherwise
}

// next copies the reply to a part. An error of Redis's is returned instead, for a transaction with its cause.
func (b *branch) next(p *part, out io.Writer) (refusal, err error) {
	var cause error
	for range p.queued {
		queueing, err := b.copyUnlessRefused(io.Discard)
		if err != nil {
			return nil, err
		}
		if cause == nil {
			cause = queueing
		}
	}
	refusal, err = b.copyUnlessRefused(out)
	b.unread--
	switch {
	case refusal == nil || cause == nil:
		return refusal, err
	case shards.IsRedirect(cause):
		return cause, err
	default:
		return wire.RedisError("EXECABORT Transaction discarded because of: " + cause.Error()), err
	}
}

func (b *branch) copyUnlessRefused(out io.Writer) (refusal, err error) {
	in := b.pipe.in
	if first, _ := in.Peek(1); len(first) == 0 || first[0] != '-' {
		_, err = wire.CopyReply(out, in)
		return nil, err
	}
	line, err := in.ReadBytes('\n')
	return wire.ErrorIn(line), err
}

// end waits for the run, whose remaining replies are dropped.
func (b *branch) end() {
	if b.pipe == nil {
		return
	}
	_ = b.pipe.reader.Close()
	b.done.Wait()
	b.pipe.in.Reset(nil)
	b.pipe.out.Reset(nil)
	pipes.Put(b.pipe)
	b.pipe, b.Out, b.parts, b.unread = nil, nil, nil, 0
}
