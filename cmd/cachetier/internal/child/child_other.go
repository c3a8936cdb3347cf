//go:build !linux

package child

import "syscall"

// Attributes returns nil: only Linux can end a child with its parent.
func Attributes() *syscall.SysProcAttr { return nil }
