package child

import "syscall"

// Attributes end a child with its parent, even one that is killed. They also keep a Ctrl-C from
// reaching it first, while the parent still needs it.
func Attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}
