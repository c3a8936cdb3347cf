package resp

import (
	"bufio"
	"context"
	"errors"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

const (
	maxArguments    = 100_000
	writeBufferSize = 16 << 10
	authTimeout     = 10 * time.Second
	// A read wakes this often to see whether the server is stopping, or the client has stalled.
	readTick = time.Second
)

// session is one connection.
type session struct {
	*Server
	ctx  context.Context
	conn *intake.Conn
	in   *reader
	out  *bufio.Writer

	id            int64
	name          string
	protocol      int
	authenticated bool
	closing       bool
	transaction   *transaction
	// leased is the keys that this connection missed first, with when each lease ends.
	leased map[string]time.Time

	connected, lastIdle, deadlinesSet time.Time
}

func newSession(s *Server, conn *intake.Conn) *session {
	c := &session{
		Server: s, ctx: s.life, conn: conn, id: s.lastID.Add(1), protocol: 2, authenticated: s.Open(), connected: time.Now(),
	}
	c.in, c.out = newReader(c, s.Budget), bufio.NewWriterSize(c, writeBufferSize)
	return c
}

func (c *session) run() {
	defer func() {
		if cause := recover(); cause != nil {
			c.Log.Error("a RESP command panicked", "cause", cause, "stack", string(debug.Stack()))
		}
		c.in.hold.Release()
		_ = c.conn.Close()
	}()
	if c.conn.Handshake(c.ctx, authTimeout) != nil {
		return
	}
	afterAuth := limits{
		arguments: maxArguments, argumentSize: max(c.Plan.MaxValueSize, 2*item.MaxKeySize), total: c.Plan.BufferBytes() / 2,
	}
	for !c.closing {
		if c.transaction == nil {
			c.in.forget()
			c.in.hold.Release()
			c.lastIdle = time.Time{}
		}
		most := afterAuth
		if !c.authenticated {
			most = beforeAuth
		} else if c.transaction == nil && c.conn.Converse(c.in.in, c.answerHits) != nil {
			return
		}
		args, err := c.in.command(c.ctx, most)
		if _, malformed := errors.AsType[protocolError](err); malformed || errors.Is(err, intake.ErrBusy) {
			if c.out.Flush() == nil {
				c.conn.Refuse("-ERR " + lineBreaks.Replace(err.Error()) + "\r\n")
			}
		}
		if err != nil {
			return
		}
		if len(args) > 0 {
			answer := c.dispatch(args)
			answer.write(c.out, c.protocol)
		}
	}
	_ = c.out.Flush()
}

// Read sends the replies so far before it waits, which makes one write of a pipeline's.
func (c *session) Read(p []byte) (int, error) {
	if err := c.out.Flush(); err != nil {
		return 0, err
	}
	for {
		c.extendDeadlines()
		holding := c.in.hold.Size() > 0
		if !holding || c.lastIdle.IsZero() {
			c.lastIdle = c.deadlinesSet
		}
		// A client may idle for good, as with Redis, but not before AUTH or with memory in hand.
		if !c.authenticated && time.Since(c.connected) > authTimeout ||
			c.deadlinesSet.Sub(c.lastIdle) > intake.TransferTimeout {
			return 0, os.ErrDeadlineExceeded
		}
		if c.stopping.Load() && !holding && c.transaction == nil && c.in.in.Buffered() == 0 {
			return 0, context.Canceled
		}
		if n, err := c.conn.Read(p); n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
}

func (c *session) Write(p []byte) (int, error) {
	c.extendDeadlines()
	return c.conn.Write(p)
}

// extendDeadlines does so twice a tick at most: it costs more than a GET.
func (c *session) extendDeadlines() {
	if time.Since(c.deadlinesSet) > readTick/2 {
		c.deadlinesSet = time.Now()
		_ = c.conn.SetReadDeadline(c.deadlinesSet.Add(readTick))
		_ = c.conn.SetWriteDeadline(c.deadlinesSet.Add(intake.TransferTimeout))
	}
}

func (c *session) dispatch(args [][]byte) reply {
	cmd := lookupCommand(args[0])
	answer := c.refusal(cmd, args)
	switch {
	case answer.failed() && c.transaction != nil:
		c.transaction.doomed = true
		return answer
	case answer.failed():
		return answer
	case c.transaction != nil && !cmd.immediate:
		return c.transaction.enqueue(cmd, args)
	case cmd.serve != nil:
		return cmd.serve(c, args)
	default:
		return c.execute(cmd, args)
	}
}

// refusal returns a failure for a command that can be neither run nor queued.
func (c *session) refusal(cmd *command, args [][]byte) reply {
	switch {
	case cmd == nil:
		// A web page can make a browser send these to loopback, with commands in the body.
		c.closing = is(args[0], "post") || is(args[0], "host:")
		var quoted strings.Builder
		for i := 1; i < len(args) && quoted.Len() < 128; i++ {
			quoted.WriteString("'" + string(args[i][:min(len(args[i]), 128-quoted.Len())]) + "' ")
		}
		return failure("ERR unknown command '%.128s', with args beginning with: %s", args[0], &quoted)
	case cmd.arity > 0 && len(args) != cmd.arity || len(args) < -cmd.arity:
		return wrongArity(cmd.name)
	case !c.authenticated && !cmd.beforeAuth:
		return failure("NOAUTH Authentication required.")
	}
	for key := range cmd.keys.of(args) {
		if len(key) > item.MaxKeySize {
			return failure("ERR a key has at most %d bytes, not %d", item.MaxKeySize, len(key))
		}
	}
	return reply{}
}

func wrongArity(name string) reply {
	return failure("ERR wrong number of arguments for '%s' command", name)
}

// is compares an argument with a lower-case word.
func is(arg []byte, word string) bool {
	return len(arg) == len(word) && strings.ToLower(string(arg)) == word
}
