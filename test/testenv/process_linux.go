package testenv

import "syscall"

// endWithParent keeps a server from outliving a test that was killed. In a group of its own, it
// also survives a Ctrl-C until the test has cleaned up.
func endWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}
