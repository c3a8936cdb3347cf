package upstream

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// tripPatience is how long a shared round trip may hold up the next.
const tripPatience = 100 * time.Millisecond

// Listener hears what Redis announces on a Line. Each call comes ahead of every later reply on that line.
type Listener interface {
	// Changed takes keys that were read on the line, or nil after a flush.
	Changed(keys []string)
	// Connected comes before a new connection's first command. What an earlier one tracked is no longer tracked.
	Connected(afterAnother bool)
}

// Line is a connection in RESP3 that many callers share, and on which Redis tracks the keys that are read. Redis
// announces a change before it answers any later command, so a reply here comes after the news of all that it
// could reveal. The exception is a write on the line itself, whose reply comes first.
//
// A slow reader or a large reply would hold up everybody, so only commands with small replies belong on it.
// It has one database for good: if a SELECT failed, the commands behind it would run in the wrong one.
type Line struct {
	// Patient is as for a Link. It must be set before the line is used.
	Patient bool

	server   *Server
	db       int
	tracking []string
	listener Listener

	trips *batch.Batcher[struct{}, []byte, Replies]
	// dialing is a lock that can be given up.
	dialing chan struct{}
	current atomic.Pointer[lineConn]
	// heard is the Moment at which the last command that has been answered was sent.
	heard atomic.Uint64
}

// Moment counts the round trips that have begun on any line.
type Moment uint64

// NewLine returns a Line that connects when it is used. options follow CLIENT TRACKING ON. With no listener, it does
// not track.
func (s *Server) NewLine(db int, listener Listener, options ...string) *Line {
	return &Line{
		server: s, db: db, tracking: append([]string{"CLIENT", "TRACKING", "ON"}, options...), listener: listener,
		dialing: make(chan struct{}, 1), trips: batch.New[struct{}, []byte, Replies](batch.Options{
			AtOnce: max(runtime.GOMAXPROCS(0), batch.Overlap), Patience: tripPatience,
		}),
	}
}

// Now returns a Moment that is later than every reply so far.
func (s *Server) Now() Moment { return Moment(s.Moments.Load() + 1) }

// Recall returns the latest Moment so far that ends in the given bits.
func (s *Server) Recall(low uint32) Moment {
	now := s.Now()
	return now - Moment(uint32(now)-low)
}

// HasHeard reports whether the listener has had every change that Redis made before a moment.
func (l *Line) HasHeard(m Moment) bool { return Moment(l.heard.Load()) >= m }

// Stalled reports whether a reply is overdue while Redis answers others, as when it has paused writes or a packet is
// lost. Callers that can do with a link should then take one.
func (l *Line) Stalled() bool {
	conn := l.current.Load()
	return conn != nil && conn.stalled.Load() && l.server.unanswered.Load() == 0
}

// Replies is the outcome of commands on a line.
type Replies struct {
	// Each has the replies that came, in their wire form. Err is why the rest did not.
	Each [][]byte
	Err  error
	// Sent is set if the commands with no reply may have run.
	Sent bool
}

// Do runs commands, given in their wire form. If room, which may be nil, refuses a part of a reply, that reply is
// empty. It is not called after Do has returned.
func (l *Line) Do(ctx context.Context, commands [][]byte, room func(bytes int64) bool) Replies {
	if l.server.unanswered.Load() > 0 {
		return Replies{Err: Unavailable(errSilent)}
	}
	for last := false; ; last = true {
		conn, err := l.connect(ctx)
		if err != nil {
			return Replies{Err: Unavailable(err)}
		}
		if replies := conn.do(commands, room); replies.Sent || last {
			return replies
		}
	}
}

var ping = wire.AppendWords(nil, "PING")

// Share is Do, in one round trip with the commands of concurrent callers. With none, it only catches up.
func (l *Line) Share(ctx context.Context, commands [][]byte) Replies {
	trip, place := l.trips.Do(struct{}{}, commands, func(all [][]byte) Replies {
		if len(all) == 0 {
			all = [][]byte{ping} // a refusal will do as well
		}
		return l.Do(context.WithoutCancel(ctx), all, nil)
	})
	if trip.Each == nil && trip.Err == nil {
		return Replies{Err: errors.New("the round trip has panicked"), Sent: true}
	}
	came := len(trip.Each)
	trip.Each = trip.Each[min(place, came):min(place+len(commands), came)]
	return trip
}

// Track returns once the listener has had every earlier change, and Redis will announce the next one to each key,
// in any database. It passes over a key that the login may not read, or that has left this shard.
func (l *Line) Track(ctx context.Context, keys ...string) error {
	commands := make([][]byte, len(keys))
	for i, key := range keys {
		commands[i] = wire.AppendWords(nil, "PTTL", key)
	}
	replies := l.Share(ctx, commands)
	if isLoss(replies.Err) { // nothing here changes a key, so it can be sent again
		replies = l.Share(ctx, commands)
	}
	for _, reply := range replies.Each {
		err := wire.ErrorIn(reply)
		if err != nil && !hasCode(err, "NOPERM") && !hasCode(err, "MOVED") && !hasCode(err, "ASK") {
			return Unavailable(err)
		}
	}
	if replies.Err != nil && replies.Sent {
		return Unavailable(replies.Err)
	}
	return replies.Err
}

// Close ends the connection, if there is one. Nothing may be using the line.
func (l *Line) Close() {
	if conn := l.current.Load(); conn != nil {
		conn.link.Break()
		<-conn.ended
	}
}

func (l *Line) connect(ctx context.Context) (*lineConn, error) {
	if conn := l.current.Load(); conn != nil && !conn.link.Broken() {
		return conn, nil
	}
	ctx, cancel := context.WithTimeoutCause(ctx, probeTimeout, errSilent)
	defer cancel()
	select {
	case l.dialing <- struct{}{}:
		defer func() { <-l.dialing }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	earlier := l.current.Load()
	if earlier != nil && !earlier.link.Broken() {
		return earlier, nil
	}
	link, err := l.open(ctx)
	if isLoss(err) { // Redis may be closing every connection
		link, err = l.open(ctx)
	}
	if err != nil {
		return nil, err
	}
	if l.listener != nil {
		l.listener.Connected(earlier != nil)
	}
	conn := startLineConn(l, link)
	l.current.Store(conn)
	return conn, nil
}

func (l *Line) open(ctx context.Context) (*Link, error) {
	link, err := l.server.open(ctx, State{DB: l.db, Protocol: 3})
	if err != nil || l.listener == nil {
		return link, err
	}
	if _, err = link.Do(l.tracking...); err != nil {
		link.Break()
		return nil, err
	}
	return link, nil
}
