package h1

import (
	"bufio"
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

// watchAfter spares a quick request the goroutine and the read that it takes to notice a client leaving.
const watchAfter = 50 * time.Millisecond

// inputWatch notices the end of a client's input while a handler runs.
type inputWatch struct {
	conn net.Conn
	in   *bufio.Reader
	// ended must return once stopped is closed.
	ended func(stopped <-chan struct{})
	timer *time.Timer
	done  chan struct{}

	mu       sync.Mutex
	stopping bool
	// stopped is nil unless the watch is running.
	stopped chan struct{}
}

// start takes the connection's input and its read deadline until stop.
func (w *inputWatch) start() {
	if w.timer == nil {
		w.done = make(chan struct{})
		w.timer = time.AfterFunc(watchAfter, w.run)
	} else {
		w.timer.Reset(watchAfter)
	}
}

func (w *inputWatch) run() {
	defer func() { w.done <- struct{}{} }()
	w.mu.Lock()
	if w.stopping {
		w.mu.Unlock()
		return
	}
	stopped := make(chan struct{})
	w.stopped = stopped
	_ = w.conn.SetReadDeadline(time.Time{})
	w.mu.Unlock()
	_, err := w.in.Peek(w.in.Buffered() + 1)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, bufio.ErrBufferFull) {
		w.ended(stopped)
	}
}

// stop reports whether the read deadline has been changed.
func (w *inputWatch) stop() bool {
	if w.timer.Stop() {
		return false
	}
	w.mu.Lock()
	w.stopping = true
	if w.stopped != nil {
		close(w.stopped)
	}
	_ = w.conn.SetReadDeadline(time.Unix(1, 0))
	w.mu.Unlock()
	<-w.done
	w.stopping, w.stopped = false, nil
	return true
}
