//go:build !linux

package intake

import (
	"bufio"
	"errors"
	"net"
	"os"
)

// socket does nothing here, so everything goes through package net.
type socket struct{ direct bool }

func (*Conn) converseDirectly(*bufio.Reader, func() bool) (over bool, err error) { return false, nil }
func (*socket) sendAtOnce(_, _ []byte) int                                       { return 0 }
func (*socket) sendFileAtOnce([]byte, FilePart, int) int                         { return 0 }

// NewFile fails, except on Linux.
func NewFile(int) (*os.File, error) { return nil, errors.ErrUnsupported }

func cork(net.Conn, int) {}
