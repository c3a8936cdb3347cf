package native

import (
	"bufio"
	"time"

	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// invalidationChannel is where a RESP2 client hears of tracked keys.
const invalidationChannel = "__redis__:invalidate"

const replyHeadStart = 10 * time.Millisecond

// pushes are what a client is sent unasked.
type pushes struct {
	*port.Client
	// out is the client's writer, which pushes reach while replies are muted too.
	out *bufio.Writer
	// learn is that of the client's way.
	learn         func()
	tracking      *tracking.Client
	subscriptions subscriptions
	// signal reaches a session that is blocked.
	signal chan struct{}
}

// alert has write called soon, whether the session waits for Redis or for the client. Any goroutine may call it.
func (p *pushes) alert() {
	select {
	case p.signal <- struct{}{}:
	default:
	}
	p.Wake()
}

func (p *pushes) write() {
	if muted := p.Out; muted != p.out {
		p.Out = p.out
		defer func() { _, p.Out = p.Out.Flush(), muted }() // a failure shows at the next flush
	}
	p.subscriptions.poll()
	for _, keys := range p.tracking.Invalidations() {
		p.learn()
		list := wire.Null
		if keys != nil {
			list = wire.Array()
		}
		for _, key := range keys {
			list.Items = append(list.Items, wire.Word(key))
		}
		if p.Protocol == 3 {
			p.Reply(wire.Push(wire.Word("invalidate"), list))
		} else if p.subscriptions.any() {
			p.Reply(wire.Push(wire.Word("message"), wire.Word(invalidationChannel), list))
		}
	}
	if id := p.tracking.BrokenRedirect(); id != 0 && p.Protocol == 3 {
		p.Reply(wire.Push(wire.Word("tracking-redir-broken"), wire.Number(id)))
	}
}

// onlySubscribes is the state in which RESP2 allows few commands.
func (p *pushes) onlySubscribes() bool { return p.subscriptions.any() && p.Protocol == 2 }

// awaitBlocked writes pushes until a reply begins on the link. If the client goes, Redis must not pop an
// element for it.
func (p *pushes) awaitBlocked(link *upstream.Link) {
	p.Untimed()
	arrived := make(chan struct{})
	link.Flush()
	go func() {
		defer close(arrived)
		_, _ = link.In.Peek(1) // the link keeps a failure
	}()
	gone := false
	unwatch := p.Conn.Watch(func() {}, func() {
		gone = true
		link.HangUp()
	})
	defer func() {
		unwatch()
		p.Closing = p.Closing || gone
	}()
	for stopping := p.Stopping.Done(); ; {
		p.write()
		if p.Out.Flush() != nil {
			link.HangUp()
		}
		select {
		case <-arrived:
			return
		case <-stopping:
			stopping, p.Closing = nil, true
			link.HangUp()
		case <-p.signal:
			// The command's own change is announced on another connection, and its reply must come first.
			select {
			case <-arrived:
				return
			case <-time.After(replyHeadStart):
			}
		}
	}
}
