package testenv

import (
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
)

// T is the part of testing.TB that this package needs.
type T interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Failed() bool
	Logf(format string, args ...any)
	Error(args ...any)
	Fatal(args ...any)
	Fatalf(format string, args ...any)
}

// Main gives a T to code outside a test, then cleans up and exits, also when interrupted.
func Main(run func(T) (exitCode int)) {
	s := &scope{}
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupts
		s.exit(130)
	}()
	s.exit(run(s))
}

// Scoped cleans up after run as soon as it returns, and not only when t ends.
func Scoped(t T, run func(T)) {
	inner := &nested{T: t}
	t.Cleanup(inner.cleanups.run)
	defer inner.cleanups.run()
	run(inner)
}

type nested struct {
	T
	cleanups cleanups
}

func (n *nested) Cleanup(cleanup func()) { n.cleanups.Cleanup(cleanup) }

type cleanups struct {
	mu      sync.Mutex
	pending []func()
}

func (c *cleanups) Cleanup(cleanup func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending = append(c.pending, cleanup)
}

func (c *cleanups) run() {
	c.mu.Lock()
	pending := c.pending
	c.pending = nil
	c.mu.Unlock()
	for _, cleanup := range slices.Backward(pending) {
		cleanup()
	}
}

type scope struct {
	cleanups
	failed atomic.Bool
}

func (s *scope) exit(code int) {
	s.run()
	if code == 0 && s.Failed() {
		code = 1
	}
	os.Exit(code)
}

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "cachetier")
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *scope) Helper()                         {}
func (s *scope) Failed() bool                    { return s.failed.Load() }
func (s *scope) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s *scope) Error(args ...any) {
	s.failed.Store(true)
	fmt.Fprintln(os.Stderr, args...)
}

func (s *scope) Fatal(args ...any) {
	s.Error(args...)
	s.exit(1)
}

func (s *scope) Fatalf(format string, args ...any) { s.Fatal(fmt.Sprintf(format, args...)) }
