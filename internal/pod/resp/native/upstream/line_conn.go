package upstream

import (
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// longestLineSilence is long, because a new connection costs the pod its memory.
const longestLineSilence = 15 * time.Second

// lineConn is one connection of a Line. Its goroutine reads all that arrives, in order.
type lineConn struct {
	line  *Line
	link  *Link
	ended chan struct{}
	// stalled is set while a reply is overdue.
	stalled atomic.Bool

	// sending keeps the commands in the order of trips.
	sending sync.Mutex
	mu      sync.Mutex
	trips   []*trip
	// failure, unless nil, has ended the connection.
	failure error
}

// trip is one caller's commands. Once it is sent, only the connection's goroutine uses it.
type trip struct {
	moment Moment
	sent   time.Time
	left   int
	room   func(bytes int64) bool
	// done is nil once the caller has its outcome. The remaining replies are then dropped.
	done    chan<- Replies
	replies [][]byte
	// arriving is the start of the next reply, unless that has been dropped.
	arriving []byte
	dropped  bool
}

func startLineConn(line *Line, link *Link) *lineConn {
	c := &lineConn{line: line, link: link, ended: make(chan struct{})}
	link.bearsSilence, link.Patient = c.bearsSilence, line.Patient
	go c.read()
	return c
}

func (c *lineConn) do(commands [][]byte, room func(int64) bool) Replies {
	done := make(chan Replies, 1)
	t := &trip{sent: time.Now(), left: len(commands), room: room, done: done, replies: make([][]byte, 0, len(commands))}
	if err := c.send(t, commands); err != nil {
		return Replies{Err: Unavailable(err)}
	}
	return <-done
}

func (c *lineConn) send(t *trip, commands [][]byte) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	t.moment = Moment(c.line.server.Moments.Add(1))
	if c.oldest() == nil && c.link.hungUp() { // a write that is sent now could only fail
		c.link.Break()
		return io.EOF
	}
	c.mu.Lock()
	failure := c.failure
	if failure == nil {
		c.trips = append(c.trips, t)
	}
	c.mu.Unlock()
	if failure != nil {
		return failure
	}
	for _, command := range commands {
		c.link.SendBytes(command)
	}
	c.link.Flush()
	return nil
}

func (c *lineConn) read() {
	defer close(c.ended)
	var err error
	for err == nil {
		err = c.readOne()
	}
	c.link.Break()
	c.stalled.Store(false)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.trips {
		t.finish(err)
	}
	c.trips, c.failure = nil, err
}

func (c *lineConn) readOne() error {
	first, err := c.link.In.Peek(1)
	if err != nil {
		return err
	}
	if first[0] == '>' {
		return c.readPush()
	}
	t := c.oldest()
	if t == nil {
		return wire.ProtocolError("a reply came that no command had asked for")
	}
	if _, err := wire.CopyReply(t, c.link.In); err != nil {
		return err
	}
	t.replies, t.arriving, t.dropped, t.left = append(t.replies, t.arriving), nil, false, t.left-1
	if t.left == 0 {
		c.mu.Lock()
		c.trips = slices.Delete(c.trips, 0, 1)
		c.mu.Unlock()
		c.stalled.Store(false)
		c.line.heard.Store(uint64(t.moment))
		t.finish(nil)
	}
	return nil
}

func (c *lineConn) readPush() error {
	push, err := c.link.Receive()
	if err != nil || len(push.Items) != 2 || string(push.Items[0].Text) != "invalidate" {
		return err
	}
	var keys []string
	for _, key := range push.Items[1].Items {
		keys = append(keys, string(key.Text))
	}
	if keys != nil || push.Items[1].Kind == '_' {
		c.line.listener.Changed(keys)
	}
	return nil
}

func (c *lineConn) oldest() *trip {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.trips) == 0 {
		return nil
	}
	return c.trips[0]
}

// bearsSilence fails the callers of a silent Redis, but keeps the connection, which misses nothing in a pause.
func (c *lineConn) bearsSilence(silence time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.trips) == 0 {
		return true
	}
	silence = min(silence, time.Since(c.trips[0].sent))
	c.stalled.Store(silence >= readTick)
	if !c.link.awaitsReply(silence) {
		for _, t := range c.trips {
			t.finish(errSilent)
		}
	}
	return silence < longestLineSilence || c.line.Patient && c.link.awaitsReply(silence) && silence < longestSilence
}

func (t *trip) finish(err error) {
	if t.done != nil {
		t.done <- Replies{Each: slices.Clip(t.replies), Err: err, Sent: true}
		t.done = nil
	}
}

// Write takes a part of the next reply.
func (t *trip) Write(p []byte) (int, error) {
	t.dropped = t.dropped || t.done == nil || t.room != nil && !t.room(int64(len(p)))
	if t.dropped {
		t.arriving = nil
	} else {
		t.arriving = wire.AppendPart(t.arriving, p)
	}
	return len(p), nil
}
