package intake

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// NewFile returns a file in memory with room for size bytes, for [Conn.WriteBoth].
func NewFile(size int) (*os.File, error) {
	fd, err := unix.MemfdCreate("body", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), "body")
	if _, err := file.WriteAt([]byte{0}, int64(size-1)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if size == HugePage {
		makeHuge(fd)
	}
	return file, nil
}

// makeHuge spares sendfile a lookup for each small page. Where it fails, as before Linux 6.1, the file is only slower.
func makeHuge(fd int) {
	// The kernel does this only for a mapping that is aligned.
	room, err := unix.MmapPtr(-1, 0, nil, 2*HugePage, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return
	}
	defer func() { _ = unix.MunmapPtr(room, 2*HugePage) }()
	aligned := unsafe.Add(room, -uintptr(room)%HugePage)
	if _, err := unix.MmapPtr(fd, 0, aligned, HugePage, unix.PROT_READ, unix.MAP_SHARED|unix.MAP_FIXED); err == nil {
		_ = unix.Madvise(unsafe.Slice((*byte)(aligned), HugePage), unix.MADV_COLLAPSE)
	}
}

// sendFileAtOnce is sendAtOnce, where the socket refers to the file's pages and copies nothing.
func (s *socket) sendFileAtOnce(head []byte, body FilePart, size int) (sent int) {
	raw, err := body.File.SyscallConn()
	if !s.direct || err != nil {
		return 0
	}
	// Control keeps the descriptor ours, or does nothing if the file has been closed.
	_ = raw.Control(func(source uintptr) {
		if sent = s.send(head, unix.MSG_MORE); sent == len(head) {
			offset := body.Offset // says how much went, even with an error
			_, _, _ = unix.RawSyscall6(unix.SYS_SENDFILE, s.fd, source, uintptr(unsafe.Pointer(&offset)), uintptr(size), 0, 0)
			sent += int(offset - body.Offset)
		}
	})
	return sent
}
