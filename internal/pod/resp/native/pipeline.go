package native

import (
	"bufio"
	"io"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// request is a client's command on a Cluster.
type request struct {
	parts []part
	// join takes the reply to each part. It is nil if the only part's reply is the client's.
	join func([]wire.Reply) wire.Reply
	// staysPut is set for one that follows no redirect. Its reply is then ifRedirected, or if that is zero the redirect.
	staysPut     bool
	ifRedirected wire.Reply
}

// pipeline is the requests that go to the shards together. Each shard gets its parts in order.
type pipeline struct {
	*port.Client
	cluster  *shards.Cluster
	branches *branches

	requests []request
	running  []*branch
}

// finish runs the requests, and writes their replies.
func (p *pipeline) finish() {
	if len(p.requests) == 0 {
		return
	}
	for _, r := range p.requests {
		for i := range r.parts {
			b := p.branches.of(r.parts[i].route.Shard)
			if b.unread == 0 {
				p.branches.prepare(b)
				p.running = append(p.running, b)
			}
			b.add(&r.parts[i])
		}
	}
	for _, b := range p.running {
		b.start()
	}
	for i := range p.requests {
		if p.answer(i) != nil {
			p.CutOff()
			break
		}
	}
	for _, b := range p.running {
		b.end()
		p.branches.noteSeen(b, len(p.running) == 1)
		p.Closing = p.Closing || b.Closing
	}
	p.running = slices.Delete(p.running, 0, len(p.running))
	p.requests = slices.Delete(p.requests, 0, len(p.requests))
}

// answer fails only if a reply cannot be finished.
func (p *pipeline) answer(index int) error {
	r := &p.requests[index]
	if r.join == nil {
		return p.receive(index, &r.parts[0], outOf{p.Client})
	}
	whole := wholeReply{client: p.Client, hold: p.Budget.Hold()}
	defer whole.hold.Release()
	replies := make([]wire.Reply, len(r.parts))
	for i := range r.parts {
		if err := p.receive(index, &r.parts[i], &whole); err != nil {
			return err
		}
		replies[i] = whole.take()
	}
	if whole.failure.Failed() {
		p.Reply(whole.failure)
	} else {
		p.Reply(r.join(replies))
	}
	return nil
}

// outOf looks the writer up late, since a command that blocks has pushes written meanwhile.
type outOf struct{ client *port.Client }

func (o outOf) Write(p []byte) (int, error) { return o.client.Out.Write(p) }

// receive writes the reply to a part, once it has followed every redirect.
func (p *pipeline) receive(index int, part *part, out io.Writer) error {
	refusal, err := part.branch.next(part, out)
	for err == nil && shards.IsRedirect(refusal) && !p.requests[index].staysPut && !p.isOvertaken(index, part, refusal) {
		var failure error
		if part.route, failure = p.cluster.Reroute(p.Ctx, part.route, refusal, part.isScript); failure != nil {
			refusal = failure
			break
		}
		refusal, err = p.repeat(part, out)
	}
	if err != nil || refusal == nil || p.Closing { // as when a blocked client is sent off
		return err
	}
	failure, buffer := wire.FailureOf("", refusal), bufio.NewWriterSize(out, smallestBuffer)
	if instead := p.requests[index].ifRedirected; instead.Kind != 0 && shards.IsRedirect(refusal) {
		failure = instead
	}
	failure.Write(buffer, p.Protocol)
	return buffer.Flush()
}

// isOvertaken is true of a command that must not be sent again, since a later one on its keys may have run. After
// any redirect but TRYAGAIN, the later ones are turned away too.
func (p *pipeline) isOvertaken(index int, turnedAway *part, redirect error) bool {
	hasSlot := func(later part) bool { return later.route.Slot == turnedAway.route.Slot }
	return shards.IsSplit(redirect) &&
		slices.ContainsFunc(p.requests[index+1:], func(r request) bool { return slices.ContainsFunc(r.parts, hasSlot) })
}

// repeat sends a part by itself. It takes a spare branch where the shard's own has later replies to come.
func (p *pipeline) repeat(part *part, out io.Writer) (refusal, err error) {
	b := p.branches.of(part.route.Shard)
	if b.unread > 0 {
		b = p.branches.open(part.route.Shard)
		defer b.stop()
	}
	b.end()
	p.branches.prepare(b)
	part.route.Past = true
	b.add(part)
	b.start()
	refusal, err = b.next(part, out)
	b.end()
	p.branches.noteSeen(b, false)
	p.Closing = p.Closing || b.Closing
	p.branches.tracking.DropAll() // that shard may not track the keys
	return refusal, err
}

// wholeReply gathers the replies that are to be joined, within the limit for one that is parsed.
type wholeReply struct {
	client  *port.Client
	hold    intake.Hold
	bytes   []byte
	failure wire.Reply
}

func (w *wholeReply) Write(p []byte) (int, error) {
	switch limit := w.client.Plan.BufferBytes() / 2; {
	case w.failure.Failed():
	case w.hold.Size()+int64(len(p)) > limit:
		w.failure = wire.Failure("ERR the replies of several shards are joined in the pod, which has room for %d bytes; "+
			"ask for fewer keys at once", limit)
	case w.hold.Grow(w.client.Ctx, int64(len(p))) != nil:
		w.failure = wire.FailureOf("", intake.ErrBusy)
	default:
		w.bytes = wire.AppendPart(w.bytes, p)
	}
	return len(p), nil
}

func (w *wholeReply) take() wire.Reply {
	reply := wire.Parse(w.bytes)
	w.bytes = w.bytes[:0]
	return reply
}
