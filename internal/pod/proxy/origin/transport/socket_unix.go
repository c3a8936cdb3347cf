//go:build unix

package transport

import (
	"errors"
	"syscall"
)

// hasNoInput does not wait. It may consume a byte, so the socket is of no use after it reports false.
func hasNoInput(fd uintptr) bool {
	_, err := syscall.Read(int(fd), make([]byte, 1))
	return errors.Is(err, syscall.EAGAIN)
}
