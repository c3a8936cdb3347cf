package member

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// process is a redis-server, in either of its modes.
type process struct {
	command *exec.Cmd
	started time.Time
	ended   chan struct{}
}

func (m *supervisor) local() string { return cmp.Or(m.Bind, "127.0.0.1") }

// start gives the process an empty folder, so that it finds nothing of an earlier one to load.
func (m *supervisor) start(name string, port int, settings string, args ...string) (*process, error) {
	dir := filepath.Join(m.WorkDir, name)
	if err := cmp.Or(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		return nil, err
	}
	cert, key := filepath.Join(m.ConfigDir, sentinel.CertFile), filepath.Join(m.ConfigDir, sentinel.KeyFile)
	text := fmt.Sprintf("bind %s\nport 0\ntls-port %d\ntls-replication yes\ntls-auth-clients no\n"+
		"tls-cert-file %[3]q\ntls-ca-cert-file %[3]q\ntls-key-file %q\n%s",
		cmp.Or(m.Bind, "* -::*"), port, cert, key, settings)
	file := filepath.Join(dir, name+".conf")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		return nil, err
	}
	command := exec.Command("redis-server", append([]string{file}, args...)...)
	command.Dir, command.Stdout, command.Stderr, command.SysProcAttr = dir, os.Stdout, os.Stderr, m.Attributes
	if err := command.Start(); err != nil {
		return nil, err
	}
	p := &process{command: command, started: time.Now(), ended: make(chan struct{})}
	go func() {
		defer close(p.ended)
		_ = command.Wait() // ProcessState says how it ended
	}()
	return p, nil
}

func (p *process) hasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// kill takes a nil process too. There is nothing to save.
func (p *process) kill() {
	if p != nil {
		_ = p.command.Process.Kill()
		<-p.ended
	}
}
