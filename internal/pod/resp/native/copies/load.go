package copies

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// smallReply is the most that a family's replies may have had, for its next ones to come on a line.
const smallReply = 64 << 10

// loading is one batch of reads on its way from Redis. It asks for the keys' lifetimes ahead of the reads, because
// Redis announces an expiry late. On a line, that also has the keys tracked. It needs no transaction: if a key
// changes in between, Redis announces that.
type loading struct {
	*Keyspace
	state upstream.State
	reads []Read
	loads []*cachecore.Load[Copy]
	// keeps is set if the replies are for memory.
	keeps bool
	// asking is [Strings.Asking], for one GET that is not kept.
	asking bool
	// rest, unless nil, takes over a link whose next reply does not fit.
	rest *Rest
}

var asking = wire.AppendWords(nil, "ASKING")

func (l *loading) run(ctx context.Context) (map[string]Copy, error) {
	var questions [][]byte
	for _, r := range l.reads {
		if r.passes {
			continue
		}
		for _, key := range r.keys {
			questions = append(questions, wire.AppendWords(nil, "PTTL", key))
		}
		questions = l.askFieldLifetimes(questions, r.fields)
	}
	ask := l.onLink
	if l.keeps && !slices.ContainsFunc(l.reads, Read.needsLink) {
		ask = l.onLine
	}
	if l.asking {
		questions = [][]byte{asking, questions[0], asking}
	}
	lifetimes, replies, err := ask(ctx, questions)
	if err != nil {
		return nil, err
	}
	if l.asking {
		lifetimes = lifetimes[1:]
	}
	copies := make(map[string]Copy, len(l.reads))
	for i, r := range l.reads {
		lifetimes = l.limitLifetime(l.loads[i], r, lifetimes)
		copies[r.Name] = l.finish(l.loads[i], r, replies[i])
	}
	return copies, nil
}

// reply is a Copy, and the size of what Redis sent, which is zero if that is not known.
type reply struct {
	Copy
	size int64
}

func (l *loading) onLine(ctx context.Context, questions [][]byte) (lifetimes [][]byte, replies []reply, err error) {
	commands := questions
	for _, r := range l.reads {
		commands = append(commands, r.Command)
	}
	hold := l.budget.Hold()
	defer hold.Release()
	line := l.Lines.Of(l.state.DB)
	came := line.Do(ctx, commands, hold.TryGrow)
	if came.Err != nil {
		return nil, nil, upstream.Unavailable(came.Err)
	}
	for i, framed := range came.Each[len(questions):] {
		next := reply{size: int64(len(framed))}
		switch {
		case len(framed) == 0: // there was no room for it
			next.Kind = Elsewhere
			l.reads[i].noteSize(smallReply + 1)
		case l.reads[i].isGet && framed[0] == '_':
			next.Kind = Absent
		case l.reads[i].isGet && framed[0] == '$':
			next.Copy = Copy{Kind: Value, Bytes: slices.Clone(framed[bytes.IndexByte(framed, '\n')+1 : len(framed)-2])}
		case l.state.Protocol == 2:
			next.Copy = Copy{Kind: Framed, Bytes: slices.Clone(wire.InRESP2(framed))}
		default:
			next.Copy = Copy{Kind: Framed, Bytes: slices.Clone(framed)}
		}
		replies = append(replies, next)
	}
	return came.Each[:len(questions)], replies, nil
}

// onLink takes three round trips for what is kept, since the line must hear of all that the replies reveal.
func (l *loading) onLink(ctx context.Context, questions [][]byte) (lifetimes [][]byte, replies []reply, err error) {
	if l.keeps && len(questions) > 0 {
		came := l.Lines.Of(l.state.DB).Do(ctx, questions, nil)
		if came.Err != nil {
			return nil, nil, upstream.Unavailable(came.Err)
		}
		lifetimes, questions = came.Each, nil
	}
	link, err := l.Redis.Borrow(ctx, l.state)
	if err != nil {
		return nil, nil, err
	}
	for _, question := range questions {
		link.SendBytes(question)
	}
	for _, r := range l.reads {
		link.SendBytes(r.Command)
		link.Patient = link.Patient || r.Slow
	}
	link.Flush()
	for range questions {
		var lifetime bytes.Buffer
		_, _ = wire.CopyReply(&lifetime, link.In) // the next read has the error
		lifetimes = append(lifetimes, lifetime.Bytes())
	}
	if replies, err = l.receive(ctx, link); err != nil {
		return nil, nil, upstream.Unavailable(err)
	}
	if l.MayKeep() && l.Families.HoldsAny() && l.Lines.InUse(l.state.DB).Track(ctx) != nil {
		l.keeps = false
	}
	return lifetimes, replies, nil
}

// receive releases the link, or hands it over. A batch may take as much as one value.
func (l *loading) receive(ctx context.Context, link *upstream.Link) ([]reply, error) {
	buffer := &replyBuffer{ctx: ctx, hold: l.budget.Hold(), room: l.largestCopy(), mayStream: l.rest != nil}
	release := func() {
		link.Release()
		buffer.hold.Release()
	}
	replies := slices.Repeat([]reply{{Copy: Copy{Kind: Elsewhere}}}, len(l.reads))
	for i, r := range l.reads {
		var err error
		if replies[i], err = buffer.read(link, r.isGet); err != nil {
			link.Break()
			release()
			return nil, err
		}
		if replies[i].Kind != Elsewhere {
			continue
		}
		r.noteSize(smallReply + 1)
		if !l.rest.offer(link, l.reads[i:], buffer.hold.Release) {
			link.Break()
			release()
		}
		return replies, nil
	}
	release()
	return replies, nil
}

// limitLifetime takes the answers about one read, and returns the rest.
func (l *loading) limitLifetime(load *cachecore.Load[Copy], r Read, answers [][]byte) [][]byte {
	if r.passes { // it may expire at any moment, so nobody who comes later may share it
		load.NoStore, load.Lifetime = true, 1
		return answers
	}
	for i, key := range r.keys {
		left, isNumber := wire.NumberIn(answers[i])
		load.NoStore = load.NoStore || !isNumber
		if isNumber {
			shorten(load, left)
		}
		if !r.isGet {
			load.Tags = append(load.Tags, l.tagOf(key))
		}
	}
	answers = answers[len(r.keys):]
	if r.fields == nil {
		return answers
	}
	l.limitToFields(load, r.fields, wire.Parse(answers[0]))
	return answers[1:]
}

func (l *loading) finish(load *cachecore.Load[Copy], r Read, got reply) Copy {
	c, isTooLarge := got.Copy, got.size > l.largestCopy()
	if got.size > 0 {
		r.noteSize(got.size)
	}
	// That a reply is too large is worth keeping. That there was no room for it is not.
	isWorthless := (c.Kind == Elsewhere) != isTooLarge || c.Kind == Framed && c.Bytes[0] == '-'
	if isWorthless || !l.keeps || int64(c.size()+len(r.Name)) > l.plan.MemoryBytes()/2 {
		load.NoStore = true
	}
	c.Passed = r.passes
	if load.Lifetime > 0 {
		c.expires = time.Now().Add(load.Lifetime).UnixMilli()
	}
	c.Loaded = uint32(l.Redis.Now())
	if len(r.families) > 0 {
		c.Family = r.families[0].Index
	}
	return c
}

// largestCopy allows for the framing of a value.
func (k *Keyspace) largestCopy() int64 { return k.plan.MaxValueSize + 32 }
