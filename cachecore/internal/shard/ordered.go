package shard

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// A request that got no reply may still be on its way, and could overwrite a later write. So each
// ordered call names a window on the server's clock, outside which its script refuses to run, and
// the caller is not told of a lost reply until that window has closed. Nothing is stored for this,
// so eviction cannot undo it, and it holds whichever release makes the later write.

// RefuseLate follows [redisnode.Clock] at the start of the script of an ordered call. It takes two more arguments
// after the script's own, and its last key must be a bookkeeping key. It sets `arrived` to the server's time in
// microseconds.
const RefuseLate = `
local arrived = serverTime(KEYS[#KEYS])
if arrived < ARGV[#ARGV - 1] * 1000 or arrived >= ARGV[#ARGV] * 1000 then
  return redis.error_reply('LATE the write did not reach Redis in time')
end
`

const (
	orderedAttempts = 4
	// The two clocks may run apart by 0.05% of a reading's age, which is as fast as NTP slews.
	timeReadingLasts = 30 * time.Second
	driftShare       = 2000
	// A server's clock that is this far behind the reading has been set back, or is another server's.
	setBack = 100 * time.Millisecond
	// smallRequest is how many bytes any link is expected to carry in the short window.
	smallRequest = 64 << 10
	refusalPause = 20 * time.Millisecond
)

var timeScript = NewScript(redisnode.Clock + `return math.floor(serverTime(KEYS[1]) / 1000)`)

// timeReading says that the server's clock was at least milliseconds when the reply was received.
type timeReading struct {
	milliseconds int64
	received     time.Time
	roundTrip    time.Duration
}

func (r *timeReading) atLeast(t time.Time) int64 {
	age := t.Sub(r.received)
	return r.milliseconds + (age - age/driftShare).Milliseconds()
}

func (s *shard) readTime(ctx context.Context, key string) (*timeReading, error) {
	if known := s.time.Load(); known != nil && time.Since(known.received) < timeReadingLasts {
		return known, nil
	}
	sent := time.Now()
	milliseconds, err := s.roundTrip(ctx, []Call{{Script: timeScript, Keys: []string{key}}}, nil)[0].Int64()
	if err != nil {
		return nil, err
	}
	reading := &timeReading{milliseconds, time.Now(), time.Since(sent)}
	s.time.Store(reading)
	return reading, nil
}

// window is when an attempt may take effect, by this process's clock.
type window struct {
	time          *timeReading
	opens, closes time.Time
}

func (w *window) onServer(deadline time.Time) (opens, closes int64) {
	last := w.closes
	if !deadline.IsZero() && deadline.Before(last) {
		last = deadline
	}
	return w.time.atLeast(w.opens) - setBack.Milliseconds(), w.time.atLeast(last)
}

// openWindow makes it short where it can, because a broken connection costs the caller the rest of it.
func (s *shard) openWindow(ctx context.Context, reading *timeReading, short bool) *window {
	span := s.Timeout
	if short {
		span = min(span, min(span/8, time.Second)+2*reading.roundTrip)
	}
	now := time.Now()
	w := &window{time: reading, opens: now, closes: now.Add(span)}
	if deadline, set := ctx.Deadline(); set && deadline.Before(w.closes) {
		w.closes = deadline
	}
	return w
}

func (s *shard) runOrdered(ctx context.Context, mode Mode, calls []Call, bytes int) []*redis.Cmd {
	replies, short := make([]*redis.Cmd, len(calls)), bytes <= smallRequest
	unsent := make([]int, len(calls))
	for i := range unsent {
		unsent[i] = i
	}
	for attempt := 1; ; attempt++ {
		reading, err := s.readTime(ctx, calls[0].Keys[len(calls[0].Keys)-1])
		if err != nil {
			for _, i := range unsent {
				replies[i] = redis.NewCmdResult(nil, err)
			}
			return replies
		}
		w, sending := s.openWindow(ctx, reading, short), unsent
		var unanswered bool
		unsent = nil
		for n, reply := range s.roundTrip(ctx, pick(calls, sending), w) {
			delivery := deliveryOf(reply.Err())
			replies[sending[n]] = reply
			if delivery == late {
				s.time.CompareAndSwap(reading, nil)
				short = false
			}
			unanswered = unanswered || delivery == lost || delivery == timedOut
			if delivery == late || delivery == refusedForNow || delivery == lost && mode != Once {
				unsent = append(unsent, sending[n])
			}
		}
		if unanswered {
			time.Sleep(time.Until(w.closes))
		}
		if len(unsent) == 0 || attempt == orderedAttempts || life.Sleep(ctx, refusalPause*time.Duration(attempt-1)) != nil {
			return replies
		}
	}
}

// delivery is what became of an attempt.
type delivery uint8

const (
	// answered is a reply or an error that another attempt would not change.
	answered delivery = iota
	// late and refusedForNow did not take effect.
	late
	refusedForNow
	// lost and timedOut may have, or may yet.
	lost
	timedOut
)

func deliveryOf(err error) delivery {
	if err == nil {
		return answered
	}
	netErr, _ := errors.AsType[*net.OpError](err)
	switch {
	case redisnode.HasCode(err, "LATE"):
		return late
	case redisnode.HasCode(err, "READONLY", "LOADING", "TRYAGAIN", "CLUSTERDOWN", "MASTERDOWN"):
		return refusedForNow
	case redisnode.IsReply(err) || wasNotSent(err):
		return answered
	case netErr != nil && netErr.Timeout() || errors.Is(err, context.DeadlineExceeded):
		return timedOut
	default:
		return lost
	}
}

func wasNotSent(err error) bool {
	netErr, _ := errors.AsType[*net.OpError](err)
	return netErr != nil && netErr.Op == "dial" || errors.Is(err, redis.ErrClosed)
}

// UntilDeadline returns a context for an ordered call. It keeps the deadline of ctx, which the
// server can enforce, but not its cancellation, which would leave the call on its way.
func UntilDeadline(ctx context.Context) (context.Context, func()) {
	if deadline, set := ctx.Deadline(); set {
		return context.WithDeadline(context.WithoutCancel(ctx), deadline)
	}
	return context.WithoutCancel(ctx), func() {}
}
