package intake

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socket is the way past package net for a connection that asks for hit after hit. There each
// wait for a request starts with a read that finds nothing, and each system call tells the
// scheduler that it may block. These calls never do.
type socket struct {
	raw syscall.RawConn
	// fd is valid while direct is set.
	fd     uintptr
	direct bool
	// drained is set when the last read left nothing, not even the end of the stream.
	drained bool
}

var errNothingYet = errors.New("no input has arrived")

// converseDirectly stays inside one call of RawConn.Read, which between calls would forget that
// input has arrived. It is not over if the wait fails: an ordinary read then says why.
func (c *Conn) converseDirectly(in *bufio.Reader, answer func() bool) (over bool, err error) {
	s := &c.socket
	if s.raw == nil && !s.open(c) {
		return false, nil
	}
	defer func() { s.direct = false }()
	waitErr := s.raw.Read(func(fd uintptr) bool {
		for s.fd, s.direct, s.drained = fd, true, false; ; {
			if _, err = in.Peek(1); err != nil || !answer() {
				return !errors.Is(err, errNothingYet)
			}
		}
	})
	return waitErr == nil, err
}

func (s *socket) open(c *Conn) bool {
	plain, isTCP := c.raw.(*net.TCPConn)
	if !isTCP || c.listener.tls != nil {
		return false
	}
	raw, err := plain.SyscallConn()
	// Without TCP_INQ no read counts as having drained the socket, which is only slower.
	askWhatIsLeft := func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_INQ, 1) }
	if err == nil && raw.Control(askWhatIsLeft) == nil {
		s.raw = raw
	}
	return s.raw != nil
}

func (c *Conn) Read(p []byte) (int, error) {
	s := &c.socket
	if !s.direct || len(p) == 0 {
		return c.Conn.Read(p)
	}
	if n, err := c.spool.read(p); n > 0 || err != nil {
		return n, err
	}
	if s.drained {
		return 0, errNothingYet
	}
	var left struct {
		unix.Cmsghdr
		bytes int32
	}
	buffer := unix.Iovec{Base: &p[0]}
	buffer.SetLen(len(p))
	message := unix.Msghdr{Iov: &buffer, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&left))}
	message.SetControllen(int(unsafe.Sizeof(left)))
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, s.fd, uintptr(unsafe.Pointer(&message)), 0)
	switch {
	case errno == unix.EAGAIN:
		return 0, errNothingYet
	case errno != 0:
		return 0, os.NewSyscallError("recvmsg", errno)
	case n == 0:
		return 0, io.EOF
	}
	s.drained = left.Type == unix.TCP_CM_INQ && left.bytes == 0
	return int(n), nil
}

// largestDirectWrite keeps short a call that the scheduler cannot interrupt.
const largestDirectWrite = 256 << 10

// sendAtOnce returns how much of head and body the socket took without a wait. An error shows
// again when the rest is written.
func (s *socket) sendAtOnce(head, body []byte) int {
	if !s.direct || len(head)+len(body) > largestDirectWrite {
		return 0
	}
	if len(body) == 0 {
		return s.send(head, 0)
	}
	parts := [2]unix.Iovec{{Base: unsafe.SliceData(head)}, {Base: &body[0]}}
	parts[0].SetLen(len(head))
	parts[1].SetLen(len(body))
	message := unix.Msghdr{Iov: &parts[0], Iovlen: 2}
	return bytesSent(unix.RawSyscall(unix.SYS_SENDMSG, s.fd, uintptr(unsafe.Pointer(&message)), unix.MSG_NOSIGNAL))
}

func (s *socket) send(p []byte, flags uintptr) int {
	return bytesSent(unix.RawSyscall6(unix.SYS_SENDTO, s.fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))),
		uintptr(len(p)), unix.MSG_NOSIGNAL|flags, 0, 0))
}

func bytesSent(n, _ uintptr, errno syscall.Errno) int {
	if errno != 0 {
		return 0
	}
	return int(n)
}

// cork holds back packets that are not full while it is 1. Where that fails, they only go sooner.
func cork(conn net.Conn, on int) {
	if plain, isTCP := conn.(*net.TCPConn); isTCP {
		if raw, err := plain.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_CORK, on) })
		}
	}
}
