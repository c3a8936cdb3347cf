package testenv

import (
	"net"
	"sync"
	"time"
)

// Link is a TCP relay that can go silent, as a network does, without closing anything.
type Link struct {
	Addr string

	mu      sync.Mutex
	resumed *sync.Cond
	silent  bool
	delay   time.Duration
	conns   map[net.Conn]bool
}

// NewLink relays to target until the test ends.
func NewLink(t T, target string) *Link {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := &Link{Addr: listener.Addr().String(), conns: map[net.Conn]bool{}}
	l.resumed = sync.NewCond(&l.mu)
	t.Cleanup(func() {
		_ = listener.Close()
		l.Reset()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				_ = near.Close()
				continue
			}
			l.change(func() { l.conns[near], l.conns[far] = true, true })
			go l.relay(near, far, false)
			go l.relay(far, near, true)
		}
	}()
	return l
}

func (l *Link) relay(from, to net.Conn, isReply bool) {
	defer l.change(func() {
		_, _ = from.Close(), to.Close()
		delete(l.conns, from)
		delete(l.conns, to)
	})
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		l.mu.Lock()
		for l.silent {
			l.resumed.Wait()
		}
		delay := l.delay
		l.mu.Unlock()
		if isReply {
			time.Sleep(delay)
		}
		if _, writeErr := to.Write(buffer[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

func (l *Link) change(apply func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	apply()
	l.resumed.Broadcast()
}

// Silence holds all traffic back.
func (l *Link) Silence() { l.change(func() { l.silent = true }) }

// Resume delivers what was held back.
func (l *Link) Resume() { l.change(func() { l.silent = false }) }

// Delay slows what comes back from the target.
func (l *Link) Delay(d time.Duration) { l.change(func() { l.delay = d }) }

// Reset breaks every connection, losing what was held back, and lets new ones through.
func (l *Link) Reset() {
	l.change(func() {
		for conn := range l.conns {
			_ = conn.Close()
		}
		l.silent = false
	})
}
