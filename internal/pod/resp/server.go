// Package resp serves the Redis protocol, versions 2 and 3, on a tier's resp port.
// docs/redis-compatibility.md lists the commands and where they differ from Redis.
package resp

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/intake"
)

// Refusal is what a connection past the limit is told.
const Refusal = "-ERR max number of clients reached\r\n"

// Server serves one listener.
type Server struct {
	*backend.Backend
	listener *intake.Listener
	started  time.Time
	// unset remembers keys that no client set after missing them.
	unset *otter.Cache[uint64, time.Time]

	life     context.Context
	abort    context.CancelFunc
	stopping atomic.Bool
	lastID   atomic.Int64
	sessions sync.WaitGroup
}

// New returns a Server, which the caller must Serve and then Shutdown.
func New(b *backend.Backend, listener *intake.Listener) *Server {
	s := &Server{Backend: b, listener: listener, started: time.Now()}
	s.unset = otter.Must(&otter.Options[uint64, time.Time]{MaximumSize: maxUnsetKeys})
	s.life, s.abort = context.WithCancel(context.Background())
	s.sessions.Add(1) // for Serve, so that no session starts after Shutdown has waited
	return s
}

// Serve returns once the listener is closed.
func (s *Server) Serve() {
	defer s.sessions.Done()
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, most likely
			s.Log.Error("cannot accept a RESP connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		s.sessions.Go(newSession(s, conn.(*intake.Conn)).run)
	}
}

// Shutdown closes each connection when it is between commands, and all that are left when ctx ends.
func (s *Server) Shutdown(ctx context.Context) {
	s.stopping.Store(true)
	_ = s.listener.Close()
	defer context.AfterFunc(ctx, func() {
		s.abort()
		for _, conn := range s.listener.Open() {
			_ = conn.Close()
		}
	})()
	s.sessions.Wait()
	s.abort()
	s.unset.StopAllGoroutines()
}
