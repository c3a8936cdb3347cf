package native

import (
	"bufio"
	"bytes"
	"errors"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// heldLimit is how much of the replies is held back at a time. Larger ones stream.
const heldLimit = 64 << 10

var errCutShort = errors.New("a reply was cut short")

// sent is a command whose reply is still to be written.
type sent struct {
	// own is the reply, if the pod has made it.
	own *wire.Reply
	// rewrite, unless nil, gets Redis's reply and returns the client's.
	rewrite func(wire.Reply) wire.Reply
	// writes is set for one that may change a key, and reads for one that the hit ratio counts.
	writes, reads bool
	// steers is set for one whose failure leaves the link in doubt.
	steers bool
	// starts is set for a MULTI that starts a transaction, and watches for a WATCH outside one.
	starts, watches bool
	// hidden is set for one that the pod has sent for itself.
	hidden bool
}

// replies keeps a client's replies in order, and holds them back until every pod has heard of the writes among them.
type replies struct {
	connection
	sent []sent
	// from is the link on which replies are arriving.
	from *upstream.Link
	held []byte
	// writes are the replies of writes, as spans of held.
	writes [][2]int
	// start is where the reply that is arriving begins, or -1 if the client has some of it already.
	start int
	// unsettled is set if a write has run since the last barrier.
	unsettled bool
	// written is what the commands so far may change, and onLine is set if the last replies came on the shared line.
	written copies.Writes
	onLine  bool
	// learnt, unless zero, is when the client last had news of Redis that memory may not have had yet.
	learnt upstream.Moment
	// seen is when the newest of the replies was made, which the other shards of a Cluster must catch up with.
	seen upstream.Moment
	// waited is set if the next read has waited for another client's value.
	waited bool
}

func (r *replies) expect(next sent) { r.sent = append(r.sent, next) }

func (r *replies) awaited() bool { return len(r.sent) > 0 }

// learn follows anything that tells the client of Redis, and does not come on the line of its database.
func (r *replies) learn() {
	r.learnt = r.keyspace.Redis.Now()
	r.seen = r.learnt
}

func (r *replies) see(c *copies.Copy) {
	if r.keyspace.IsShard() {
		r.seen = max(r.seen, r.keyspace.Redis.Recall(c.Loaded))
	}
}

// aheadOfMemory reports whether the client may know of a write that came after a copy's, or with it.
func (r *replies) aheadOfMemory() bool {
	if r.learnt != 0 && r.keyspace.Lines.InUse(r.DB).HasHeard(r.learnt) {
		r.learnt = 0
	}
	return r.learnt != 0
}

// letMemoryCatchUp costs a round trip only where none has been made since. If that fails the pod is cut off, and
// maxStaleness applies.
func (r *replies) letMemoryCatchUp() {
	if r.aheadOfMemory() && r.keyspace.MayKeep() {
		_ = r.keyspace.Lines.InUse(r.DB).Track(r.Ctx)
	}
	r.learnt = 0
}

// answer puts a reply of the pod's own after those that are still to come.
func (r *replies) answer(reply wire.Reply) {
	if r.awaited() {
		r.expect(sent{own: new(reply)})
	} else {
		r.Reply(reply)
	}
}

// receiveFromLine holds replies that have arrived whole. Commands that have none get the failure.
func (r *replies) receiveFromLine(came [][]byte, failure error) {
	r.seen = r.keyspace.Redis.Now()
	for _, next := range r.sent {
		switch {
		case next.own != nil:
			r.held = r.encode(r.held, *next.own)
		case len(came) == 0:
			r.held = r.encode(r.held, wire.FailureOf("", failure))
		default:
			r.unsettled = r.unsettled || next.writes
			if next.writes && came[0][0] != '-' {
				r.writes = append(r.writes, [2]int{len(r.held), len(r.held) + len(came[0])})
			}
			r.held, came = append(r.held, came[0]...), came[1:]
		}
	}
	r.sent = slices.Delete(r.sent, 0, len(r.sent))
}

// receive holds the replies that come on a link. If that fails, the rest get errors.
func (r *replies) receive(link *upstream.Link, tx *transaction) {
	r.from, r.onLine = link, false
	defer r.learn()
	var failure error
	for _, next := range r.sent {
		r.start = len(r.held)
		if next.own == nil && failure == nil {
			if failure = r.receiveOne(next, tx); failure == nil {
				continue
			}
			link.Break()
			r.held = r.held[:max(r.start, 0)]
			if r.start < 0 || r.Closing {
				r.Closing = true
				break
			}
		}
		if next.own != nil {
			r.held = r.encode(r.held, *next.own)
		} else if !next.hidden {
			r.held = r.encode(r.held, wire.FailureOf("", upstream.Unanswered(failure)))
		}
	}
	r.sent, r.from = slices.Delete(r.sent, 0, len(r.sent)), nil
	if !link.Broken() {
		r.unsettled = tx.undoRefused() || r.unsettled
		r.InTransaction = tx.open()
	}
}

func (r *replies) receiveOne(next sent, tx *transaction) error {
	if next.rewrite != nil {
		reply, err := r.from.Receive()
		if err == nil {
			r.held = r.encode(r.held, next.rewrite(reply))
		}
		return err
	}
	first, err := r.from.In.Peek(1)
	if err != nil {
		return err
	}
	// A script may have written before it failed, so an error too waits for the barrier.
	failed := first[0] == '-'
	r.unsettled = r.unsettled || next.writes
	_, err = wire.CopyReply(r, r.from.In)
	tx.noteReply(next, failed, r.held[max(r.start, 0):])
	if err == nil && next.writes && !failed && r.start >= 0 {
		r.writes = append(r.writes, [2]int{r.start, len(r.held)})
	}
	if err == nil && next.reads {
		r.countRead(backend.Bypass)
	}
	return err
}

// Write holds a part of a reply back, until there is too much.
func (r *replies) Write(p []byte) (int, error) {
	if len(r.held) >= heldLimit {
		// A client that reads slowly must not hold up the others. At the limit, it may.
		_ = r.from.Pin()
		midway, unsettled, buffer := r.start != len(r.held), r.unsettled, r.held[:0]
		if settled := r.release(); !settled && midway || r.Out.Flush() != nil {
			r.start = -1
			return 0, errCutShort
		}
		r.held = buffer // more is to come
		if midway {
			r.start = -1
		} else {
			r.unsettled = unsettled // it may be about the reply that now begins
		}
	}
	r.held = append(r.held, p...)
	return len(p), nil
}

// release writes what is held, after the barrier. If that fails, writes get its error in place of their replies.
func (r *replies) release() (settled bool) {
	var err error
	if r.unsettled {
		err = r.keyspace.Settle(r.Ctx, &r.written, r.onLine)
	}
	if err != nil {
		failure := r.encode(nil, wire.FailureOf("", err))
		for _, span := range slices.Backward(r.writes) {
			r.held = slices.Replace(r.held, span[0], span[1], failure...)
		}
	}
	_, _ = r.Out.Write(r.held) // a failure shows at the next flush
	r.held, r.writes, r.start, r.unsettled = r.held[:0], r.writes[:0], 0, false
	const keptCapacity = 4 << 10
	if cap(r.held) > keptCapacity {
		r.held = nil
	}
	return err == nil
}

// encode appends a reply. The zero Reply stands for none.
func (r *replies) encode(b []byte, reply wire.Reply) []byte {
	if reply.Kind == 0 {
		return b
	}
	buffer := bytes.NewBuffer(b)
	out := bufio.NewWriterSize(buffer, smallestBuffer)
	reply.Write(out, r.Protocol)
	_ = out.Flush() // a Buffer cannot fail
	return buffer.Bytes()
}

func (r *replies) countRead(outcome backend.Outcome) {
	if r.waited {
		outcome, r.waited = backend.Collapsed, false
	}
	r.RESPReads.Count(outcome)
}
