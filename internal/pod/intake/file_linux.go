package intake

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// FileOf returns a file in memory with a copy of body, for [Conn.WriteBoth].
func FileOf(body []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate("body", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), "body")
	if _, err := file.Write(body); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// sendFileAtOnce is sendAtOnce, where the socket refers to the file's pages and copies nothing.
func (s *socket) sendFileAtOnce(head []byte, file *os.File, size int) (sent int) {
	raw, err := file.SyscallConn()
	if !s.direct || err != nil {
		return 0
	}
	// Control keeps the descriptor ours, or does nothing if the file has been closed.
	_ = raw.Control(func(source uintptr) {
		// The head goes at once, as in nginx. MSG_MORE makes BBR pace each body on a timer, which costs more than the packet.
		if sent = s.send(head); sent == len(head) {
			var offset int64 // says how much went, even with an error
			_, _, _ = unix.RawSyscall6(unix.SYS_SENDFILE, s.fd, source, uintptr(unsafe.Pointer(&offset)), uintptr(size), 0, 0)
			sent += int(offset)
		}
	})
	return sent
}
