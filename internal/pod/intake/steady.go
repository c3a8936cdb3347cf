package intake

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// looksPerStall is how often a blocked write tries again within the stall timeout. The kernel wakes a
// writer only when much of the buffer is free, which for a slow reader may take longer than the timeout.
const looksPerStall = 4

// steadyConn bounds a write by the time without progress, where a deadline would bound its whole time.
// It lies below TLS, which cannot go on after a write has timed out.
type steadyConn struct {
	net.Conn
	stall time.Duration
	// bounded is set while the connection's owner has a write deadline of its own.
	bounded atomic.Bool
}

func newSteadyConn(conn net.Conn, stall time.Duration) *steadyConn {
	c := &steadyConn{Conn: conn, stall: stall}
	_ = c.SetWriteDeadline(time.Time{}) // it fails only on a closed connection
	return c
}

func (c *steadyConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *steadyConn) SetWriteDeadline(t time.Time) error {
	if c.bounded.Store(!t.IsZero()); t.IsZero() {
		t = time.Now().Add(c.stall / looksPerStall)
	}
	return c.Conn.SetWriteDeadline(t)
}

func (c *steadyConn) Write(p []byte) (sent int, err error) {
	err = c.persist(func() (int64, error) {
		n, err := c.Conn.Write(p[sent:])
		sent += n
		return int64(n), err
	})
	return sent, err
}

func (c *steadyConn) writeBuffers(buffers net.Buffers) error {
	return c.persist(func() (int64, error) { return buffers.WriteTo(c.Conn) })
}

func (c *steadyConn) persist(writeRest func() (int64, error)) error {
	for idle := 0; ; idle++ {
		n, err := writeRest()
		if n > 0 {
			idle = 0
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || c.bounded.Load() || idle == looksPerStall {
			return err
		}
		_ = c.Conn.SetWriteDeadline(time.Now().Add(c.stall / looksPerStall)) // the next write has the error
	}
}

// CloseWrite ends the sending half.
func (c *steadyConn) CloseWrite() error { return closeWrite(c.Conn) }

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}
