// Package testenv starts the real servers that tests, the demo and the benchmarks run against.
// Everything listens on loopback, and a missing program is a failure, never a skip.
package testenv

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"
)

// Patience bounds a wait for something that is expected to happen. It is no speed target.
const Patience = 60 * time.Second

// Eventually waits until the condition holds.
func Eventually(t T, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting after %s: %s", Patience, what)
		}
		time.Sleep(pause)
	}
}

// Ports come from below the ephemeral range, so that no outgoing connection takes one while its
// server is down. Redis Cluster also uses the port 10,000 higher.
const firstPort, portCount = 11000, 10000

var portCursor atomic.Int64

// FreeAddr reserves a loopback address until the test ends, against other test processes too.
func FreeAddr(t T) string {
	t.Helper()
	for range portCount {
		port := firstPort + (int64(os.Getpid())*97+portCursor.Add(1))%portCount
		addr := net.JoinHostPort("127.0.0.1", strconv.FormatInt(port, 10))
		// The UDP port of the same number is the reservation.
		reservation, err := net.ListenPacket("udp", addr)
		if err != nil {
			continue
		}
		if probe, err := net.Listen("tcp", addr); err == nil && probe.Close() == nil {
			t.Cleanup(func() { _ = reservation.Close() })
			return addr
		}
		_ = reservation.Close()
	}
	t.Fatal("no free port")
	return ""
}

// Process is a child that ends with its test.
type Process struct {
	t       T
	Env     []string
	argv    []string
	log     string
	command *exec.Cmd
}

// NewProcess prepares a child. Its output is shown if the test fails.
func NewProcess(t T, argv ...string) *Process {
	p := &Process{t: t, argv: argv, log: filepath.Join(t.TempDir(), "output")}
	t.Cleanup(func() {
		p.Kill()
		if output := p.Output(); t.Failed() {
			t.Logf("%s printed:\n%s", filepath.Base(argv[0]), output[max(0, len(output)-2000):])
		}
	})
	return p
}

// Start runs the child, also after Kill.
func (p *Process) Start() {
	p.t.Helper()
	log, err := os.OpenFile(p.log, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	defer func() { _ = log.Close() }()
	command := exec.Command(p.argv[0], p.argv[1:]...)
	command.Stdout, command.Stderr, command.Dir = log, log, filepath.Dir(p.log)
	command.Env = append(os.Environ(), p.Env...)
	command.SysProcAttr = endWithParent()
	if err := command.Start(); err != nil {
		p.t.Fatalf("%v: `make test` installs what the tests need", err)
	}
	p.command = command
}

// Output is all that the child has printed.
func (p *Process) Output() string {
	output, _ := os.ReadFile(p.log)
	return string(output)
}

// PID is the running child's.
func (p *Process) PID() int { return p.command.Process.Pid }

// Signal sends the running child a signal.
func (p *Process) Signal(signal syscall.Signal) {
	if err := p.command.Process.Signal(signal); err != nil {
		p.t.Error(err)
	}
}

// Stop sends SIGTERM, and returns how the child ended.
func (p *Process) Stop() error {
	p.Signal(syscall.SIGTERM)
	command := p.command
	p.command = nil
	overdue := time.AfterFunc(Patience, func() { _ = command.Process.Kill() })
	defer overdue.Stop()
	if err := command.Wait(); err != nil {
		return fmt.Errorf("%s: %w", filepath.Base(p.argv[0]), err)
	}
	return nil
}

// Kill ends the child at once, if it runs.
func (p *Process) Kill() {
	if p.command != nil {
		_ = p.command.Process.Kill()
		_ = p.command.Wait()
		p.command = nil
	}
}

// AwaitPort returns once something accepts connections at addr.
func AwaitPort(t T, addr string) {
	t.Helper()
	Eventually(t, "a listener at "+addr, func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
}

// Tools is where the Makefile keeps what it builds and installs.
func Tools(t T) string {
	home, err := os.UserHomeDir()
	OK(t, err)
	cache := cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(home, ".cache"))
	return cmp.Or(os.Getenv("TOOLS"), filepath.Join(cache, "cachetier/tools"))
}
